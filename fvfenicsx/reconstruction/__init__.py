"""Equilibrated fluxes, conforming potentials and boundary liftings."""
