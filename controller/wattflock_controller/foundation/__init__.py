"""Small parts that know nothing of batteries: arrays, clocks, processes, MQTT and report pages."""
