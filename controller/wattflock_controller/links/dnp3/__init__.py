"""A DNP3 outstation: the regulation signal comes in, and the base point, capability and response go out."""
