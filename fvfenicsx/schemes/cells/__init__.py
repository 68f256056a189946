"""The schemes with one value for each cell."""
