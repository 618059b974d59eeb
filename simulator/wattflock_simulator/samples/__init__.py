"""Small synthetic input files, so that the manual's examples run without any real data."""
