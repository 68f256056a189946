"""Proven ranges of UFL expressions on cells and facets, and integrals with a proven error."""
