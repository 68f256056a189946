"""UFL expressions on a mesh: their form, their values and their integrals."""
