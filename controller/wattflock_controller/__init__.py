"""The fleet's side of wattflock. The library functions are in its subpackages."""

__all__: list[str] = []
