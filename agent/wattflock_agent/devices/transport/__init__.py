"""The links that carry requests to a device: Modbus and serial text."""
