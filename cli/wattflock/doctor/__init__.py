"""The checks of `wattflock doctor`. None of them changes anything. Only `server` needs the controller's package."""
