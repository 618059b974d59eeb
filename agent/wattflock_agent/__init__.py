"""One household's side of wattflock: the guard, the drivers and the journal. Run it with `wattflock agent`."""

__all__: list[str] = []
