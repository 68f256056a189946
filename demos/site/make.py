"""Writes the tutorial's made-up site: `plan.msh`, `log_t.asc` and `wells.csv`. It needs Gmsh."""

import itertools
from pathlib import Path

import gmsh
import numpy as np

HERE, EAST, NORTH = Path(__file__).parent, 512_000, 5_403_000
OUTLINE = [(0, 200), (700, 0), (2400, 100), (2400, 1400), (900, 1600), (100, 1400)]
RIVER = [(700, 0), (850, 450), (650, 1000), (900, 1600)]

gmsh.initialize()
geometry = gmsh.model.geo
points = {p: geometry.addPoint(EAST + p[0], NORTH + p[1], 0, 220) for p in OUTLINE + RIVER[1:-1]}


def lines(*corners):
    return [geometry.addLine(points[a], points[b]) for a, b in itertools.pairwise(corners)]


river, east, west = lines(*RIVER), lines(*OUTLINE[1:5]), lines(*OUTLINE[4:], *OUTLINE[:2])
terrace = geometry.addPlaneSurface([geometry.addCurveLoop(river + west)])
valley = geometry.addPlaneSurface([geometry.addCurveLoop(east + [-k for k in river[::-1]])])
geometry.synchronize()
groups = {"terrace": (2, [terrace]), "valley": (2, [valley]), "river": (1, river)}
for name, (dim, entities) in (groups | {"lake": (1, east[1:2])}).items():
    gmsh.model.addPhysicalGroup(dim, entities, name=name)
gmsh.model.mesh.generate(2)
gmsh.write(str(HERE / "plan.msh"))
gmsh.finalize()

y, x = np.mgrid[1400:0:-400, 200:2400:400]
header = f"ncols 6\nnrows 4\nxllcorner {EAST}\nyllcorner {NORTH}\ncellsize 400"
values = 2.7 + 0.25 * np.sin(x / 450 + y / 600)
np.savetxt(HERE / "log_t.asc", values, "%.2f", header=header, comments="")
(HERE / "wells.csv").write_text(
    "east,north,rate,radius\n513250,5404050,1500,0.2\n513500,5403550,900,0.15\n"
)
