"""Checks of what the fleet needs from its server, made regularly and off the cycle's path."""
