"""The fault campaign: break a running cluster, and hold it to its promises by the simulator's truth."""
