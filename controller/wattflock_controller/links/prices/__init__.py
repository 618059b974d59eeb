"""Price feeds. Each keeps one series of prices up to date, from a market's server."""
