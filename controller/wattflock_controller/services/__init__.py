"""What the fleet sells. A service turns its inputs into one target a cycle."""

__all__: list[str] = []
