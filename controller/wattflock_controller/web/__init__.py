"""The control room: an HTTP API, and a page that uses nothing else."""

__all__: list[str] = []
