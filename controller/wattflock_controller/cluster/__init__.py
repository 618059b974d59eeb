"""Several controllers as one. Each holds a seat with some groups, or stands by. Seat 0 also coordinates."""

__all__: list[str] = []
