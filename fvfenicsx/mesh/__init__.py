"""Meshes with their tags, their refinement, and transfer between them."""
