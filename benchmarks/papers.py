"""Repeats the papers' experiments: prints the numbers of docs/papers.md, and draws the figures.

They do not depend on the machine. It runs in one process.
"""

import argparse
import warnings
from pathlib import Path

import fvfenicsx as fv
from experiments import angermann, carstensen, sharpness, vohralik_cells, vohralik_vertices

MODULES = carstensen, vohralik_cells, vohralik_vertices, angermann, sharpness
PAPERS = {module.__name__.partition(".")[2]: module for module in MODULES}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PAPERS))
parser.add_argument("--size", type=float, default=1, help="a factor on the numbers of unknowns")
parser.add_argument("--output", type=Path, default=Path("results/papers"))
args = parser.parse_args()
if unknown := set(args.names) - set(PAPERS):
    parser.error(f"unknown paper {', '.join(unknown)}")
warnings.simplefilter("ignore", fv.Notice)  # most runs are meant to end at their sizes
for name in args.names or PAPERS:
    print(f"\n{name}")
    (args.output / name).mkdir(parents=True, exist_ok=True)
    PAPERS[name].repeat(args.output / name, args.size)
