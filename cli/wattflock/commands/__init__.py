"""A module for each subcommand: arguments and output only."""
