"""Files that hold meshes and coefficients."""
