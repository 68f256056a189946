"""`upwind="limited"`: the central box scheme, with the edge diffusion that forbids new extrema."""
