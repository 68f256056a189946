"""Discretizations, one to a file, and their solutions."""
