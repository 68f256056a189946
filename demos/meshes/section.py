"""Writes `section.msh`, the aquifer demo's mesh: a valley side, 400 m long and 50 to 62 m thick."""

from pathlib import Path

import meshio
import numpy as np

COLUMNS, ROWS = 20, 6
x = np.linspace(0, 400, COLUMNS + 1)
surface = 50 + 12 * np.clip((x - 60) / 340, 0, 1)
points = np.array(
    [(x[i], surface[i] * j / ROWS, 0) for j in range(ROWS + 1) for i in range(len(x))]
)
node = np.arange(len(points)).reshape(ROWS + 1, -1)

a, b, c, d = node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]
triangles = np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3)
regions = np.full((ROWS, COLUMNS), 1)
regions[:2] = 3  # gravel at the base
regions[3, 2:13] = regions[2, 15:] = 2  # two lenses of clay
top = np.column_stack([node[-1, :-1], node[-1, 1:]])
parts = np.where(x[:-1] < 60, 4, 5)

tags = [parts, np.repeat(regions.ravel(), 2)]
mesh = meshio.Mesh(
    points,
    [("line", top), ("triangle", triangles)],
    cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    field_data={
        "sand": [1, 2],
        "clay": [2, 2],
        "gravel": [3, 2],
        "river": [4, 1],
        "surface": [5, 1],
    },
)
meshio.gmsh.write(Path(__file__).with_suffix(".msh"), mesh, "2.2", binary=False, float_fmt=".8g")
