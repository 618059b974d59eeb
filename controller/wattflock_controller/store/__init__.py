"""The database: SQLite by default, or PostgreSQL."""

__all__: list[str] = []
