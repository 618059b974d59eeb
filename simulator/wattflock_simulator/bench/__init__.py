"""The test bench: the real agent against one device, real or simulated, with the bench as its controller."""
