"""The vertex-centered and the Galerkin scheme at degree 2 and above."""
