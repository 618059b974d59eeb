"""Storage under a feeder's transformers. Equation numbers are those of Arghandeh and others, Applied Energy, 2014."""

from .schedule import plan_transformer as plan_transformer

__all__: list[str] = []
