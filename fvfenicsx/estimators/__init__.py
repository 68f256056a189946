"""Error estimators, one to a file."""
