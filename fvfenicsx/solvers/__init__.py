"""PETSc solvers: linear, multigrid and Newton."""
