"""What the battery would be doing if the fleet had never touched it."""
