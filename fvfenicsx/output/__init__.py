"""Files, plots and the progress table."""
