"""Run the study or a part of it, and count the false claims of each kind."""

import argparse
import sys
import time
from functools import partial

from studies.kinds import KINDS
from studies.runs import RUN_KINDS, run_in_time
from studies.study import run

parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
parser.add_argument("part", nargs="?", default="", help="of a kind's name, such as layers-source")
parser.add_argument("--seed", type=int, help="this one alone, with its parameters")
parser.add_argument("--count", type=int, help="of seeds for each kind and degree")
parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3, 4], help="by default, all")
parser.add_argument("--no-goals", action="store_true", help="check only the energy bounds")
parser.add_argument("--verbose", action="store_true", help="print each false or withheld claim")
options = parser.parse_args()

alone, failed = options.seed is not None, False
kinds = [kind for kind in KINDS + RUN_KINDS if options.part in str(kind)]
for degree, kind in ((p, kind) for p in options.degree for kind in kinds if p in kind.degrees):
    start = time.process_time()
    seeds = [options.seed] if alone else range(options.count or kind.count)
    one = run_in_time if kind in RUN_KINDS else partial(run, goals=not options.no_goals)
    outcomes = [one(kind, seed, degree) for seed in seeds]
    for outcome in outcomes:
        if alone or (options.verbose and (outcome.false or outcome.withheld)):
            print("   ", outcome)
    false, withheld = sum(bool(o.false) for o in outcomes), sum(bool(o.withheld) for o in outcomes)
    counts = f"{len(outcomes):3} problems {false:3} false {withheld:3} withheld"
    print(f"{kind!s:52} degree {degree} {counts} {time.process_time() - start:5.1f} s", flush=True)
    failed |= false > 0
sys.exit(int(failed))
