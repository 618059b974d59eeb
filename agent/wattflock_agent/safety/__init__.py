"""The promises to the owner: what the device may be told, and how the owner's settings come back."""
