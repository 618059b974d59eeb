"""Links to grid operators and markets. Each turns outside messages into programs, signals and series."""
