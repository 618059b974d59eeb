"""Brokers, controllers and a database on loopback, for tests of faults and failover."""
