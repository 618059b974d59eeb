"""What the agent measures and keeps through a power cut."""
