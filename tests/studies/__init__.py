"""A seeded study of the guarantees on rough data, against answers from outside the package.

From `tests/`, `python -m studies --help` says how to run one kind of problem, or one seed.
"""
