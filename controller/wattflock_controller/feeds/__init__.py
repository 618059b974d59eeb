"""Files and signals coming in."""

__all__: list[str] = []
