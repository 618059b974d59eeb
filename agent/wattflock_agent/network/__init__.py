"""The unit's identity, and its connection to the fleet."""
