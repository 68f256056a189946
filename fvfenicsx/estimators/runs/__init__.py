"""The guaranteed bound on a whole run in time."""
