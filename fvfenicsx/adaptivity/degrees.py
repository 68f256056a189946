"""A scheme's degree."""


def degree_of(scheme: object) -> int:
    """That of its polynomials; 1 for a scheme that offers no choice."""
    return getattr(scheme, "degree", 1)
