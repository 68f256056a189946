"""Goals with wells that are thin, or whose rates depend on the solution."""
