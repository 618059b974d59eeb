"""An OpenADR client (VEN), for versions 3.1, 3.0.1 and 2.0b, which share one mapping onto the fleet."""
