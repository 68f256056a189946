"""The continuous problem: coefficients, boundary conditions and wells."""
