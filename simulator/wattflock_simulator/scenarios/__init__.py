"""Streets of homes, described in TOML, and run for days with the fleet and without it."""
