"""What really happens in simulated homes, whatever a device reports."""
