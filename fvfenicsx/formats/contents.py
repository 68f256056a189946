"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type. An element in two groups is listed twice."""

    kind: str
    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None


@dataclass(frozen=True)
class Contents:
    """Points, elements, and for each group name its (dimension, tag) pairs."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
