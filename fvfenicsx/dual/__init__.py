"""Dual cells: the indicator element, dual quadrature, patches and the submesh."""
