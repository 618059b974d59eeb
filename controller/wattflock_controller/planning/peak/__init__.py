"""Peak shaving for a site or a utility, alone or together with regulation."""
