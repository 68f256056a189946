"""Steady groundwater flow in a cross-section, with a proven bound on the error.

    -div(K grad h) = 0

By default rain soaks in through "surface" and drains to "river", past two lenses of clay.
For a mesh of your own, name its regions and boundary parts:

    python demos/aquifer.py layers.msh --conductivity Sand=1e-4 Rock=1e-10 --head Top=100,0.001
"""

import argparse
import sys
from pathlib import Path

import fvfenicsx as fv

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
listed = {"nargs": "+", "action": "extend", "default": []}
parser.add_argument("mesh", nargs="?", help="a Gmsh file with physical groups")
parser.add_argument("--conductivity", metavar="REGION=K", **listed)
parser.add_argument("--head", metavar="PART=H[,SLOPE]", help="h = H + SLOPE x", **listed)
parser.add_argument("--recharge", metavar="PART=Q", help="inflow per area", **listed)
parser.add_argument("--rtol", type=float, default=0.02)
parser.add_argument("--output", type=Path, default=Path("results"))
args = parser.parse_args()
if args.mesh is None:
    args.mesh = Path(__file__).parent / "meshes" / "section.msh"
    args.conductivity = ["sand=1e-4", "clay=1e-9", "gravel=1e-3", *args.conductivity]
    args.head = args.head or ["river=50"]
    args.recharge = args.recharge or ["surface=1e-8"]


def table(entries):
    """{name or tag: numbers} from NAME=NUMBER[,NUMBER] entries."""
    pairs = [entry.rpartition("=")[::2] for entry in entries]
    try:
        return {int(k) if k.isdigit() else k: [*map(float, v.split(","))] for k, v in pairs}
    except ValueError:
        parser.error(f"expected NAME=NUMBER, found {' '.join(entries)}")


def sloping(level, slope=0.0):
    return (lambda x: level + slope * x[0]) if slope else level


heads = table(args.head)
try:
    domain = fv.read_mesh(args.mesh)
    if not heads or not args.conductivity:
        raise fv.InputError(f"give --conductivity and --head for the groups of {domain}")
    problem = fv.Problem(
        domain,
        diffusion={region: values[0] for region, values in table(args.conductivity).items()},
        bcs=[fv.Dirichlet(sloping(*values), on=part) for part, values in heads.items()]
        + [fv.Neumann(-values[0], on=part) for part, values in table(args.recharge).items()],
    )
    result = fv.adapt(problem, rtol=args.rtol)
except (fv.InputError, FileNotFoundError) as error:
    sys.exit(f"error: {error}")

outflows = {part: result.solution.outflow(part) for part in heads}
fv.save(result, args.output / "aquifer.pvd")
fv.plot_solution(
    result, args.output / "aquifer.png", mesh=result.solution.dofs < 20_000, label="head"
)
if domain.mesh.comm.rank == 0:
    print(result)
    for part, outflow in outflows.items():
        print(f"outflow through {part}: {outflow:.6g}")
    print(f"wrote aquifer.png and aquifer.pvd to {args.output}")
