"""Lifting the error in the Dirichlet data into the domain."""
