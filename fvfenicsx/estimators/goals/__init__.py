"""Errors of functionals: estimates with weights from a dual problem, and guaranteed intervals."""
