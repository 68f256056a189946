"""Domains: reading, refinement, transfer, and their arrays."""
