"""Unit commitment with storage on a network: Hazra and others, "Energy Delivery Networks"."""

__all__: list[str] = []
