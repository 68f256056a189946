"""FiPy on the pulse of `pulse.py`, with van Leer's limiter. Usage: peer_fipy.py CELLS STEPS"""

import json
import sys
import time

import fipy
import numpy as np
from pulse import DIFFUSION, UNTIL, VELOCITY, figures, height


def carried(count, steps):
    start = time.process_time()
    grid = fipy.Grid2D(dx=1 / count, dy=1 / count, nx=count, ny=count)
    centres = np.asarray(grid.cellCenters)
    unknown = fipy.CellVariable(grid, value=height(centres, 0))
    balance = fipy.TransientTerm() + fipy.VanLeerConvectionTerm(VELOCITY)
    balance -= fipy.DiffusionTerm(DIFFUSION)
    for _ in range(steps):
        balance.solve(unknown, dt=UNTIL / steps)
    return figures(centres, unknown.value, time.process_time() - start)


if __name__ == "__main__":
    print(json.dumps(carried(*map(int, sys.argv[1:]))))
