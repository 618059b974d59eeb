"""The household's page: a small web server on the Pi, for paired browsers."""
