"""The fault campaign: break a running plant, and hold it to its promises by the simulator's truth."""
