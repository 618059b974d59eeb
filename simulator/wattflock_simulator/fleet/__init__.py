"""Many simulated homes together, live behind sockets or on a virtual clock."""
