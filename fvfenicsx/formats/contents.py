"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type, corners first in VTK's order. One in two groups is listed twice.

    `tags` is set only where the format has groups. `arrays` holds every other numeric array, with
    a row for each element; where no block has `tags`, cleaning chooses them among these.
    """

    kind: str
    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Contents:
    """Points, elements, and for each group name its (dimension, tag) pairs.

    `point_arrays` have a row for each point. `notices` tell the user what the reader left out.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
