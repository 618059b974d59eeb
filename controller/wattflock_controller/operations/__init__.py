"""What an operator sees and decides."""

__all__: list[str] = []
