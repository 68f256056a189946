"""A module for each paper. Its `repeat(folder, size)` prints numbers and saves figures."""
