"""Reading and commanding a device."""
