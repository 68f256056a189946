"""Keeping a refined mesh of triangles Delaunay."""
