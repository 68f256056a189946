"""Streamlines and flow nets."""
