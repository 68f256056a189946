"""The kinds of problem. Those of one kind differ only in numbers, and share compiled forms."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Kind:
    """A family, the data that has the feature, and how it is written and estimated.

    Attributes:
        spelling: "sign@P2" is the sign of a P2 Function that holds the coordinate.
        method: Of `methods.approximate`. With "+goal", the goal's interval is checked too.
    """

    family: str
    data: str
    shape: str
    spelling: str
    dim: int
    method: str

    def __str__(self):
        return "-".join(map(str, astuple(self)))

    @property
    def degrees(self):
        """Those that its scheme has. The cell schemes and the interpolants have no choice."""
        if self.method.partition("+")[0] in ("vertex", "galerkin", "local", "direct", "blend"):
            return range(1, {2: 5, 3: 4}[self.dim])
        return range(1, 2)

    @property
    def count(self):
        """The number of seeds for each degree in the whole study. Few, where the oracle is slow."""
        return 6 if (self.family, self.dim) == ("lenses", 3) else {2: 40, 3: 20}[self.dim]

    @property
    def sample(self):
        """The (seed, degree) of `make test-long`. The kinds take the higher degrees in turn."""
        higher = [(0, degree) for degree in self.degrees[1:]]
        if (self.family, self.data, self.dim) == ("lenses", "weight", 3):
            higher = []  # its goal takes about a minute at degree 2
        chosen = [higher[KINDS.index(self) % len(higher)]] if higher else []
        return [(seed, 1) for seed in range({2: 2, 3: 1}[self.dim])] + chosen


def _kinds(table):
    rows = map(str.split, table.strip().splitlines())
    return [Kind(*row[:4], int(row[4]), row[5]) for row in rows]


QUICK = _kinds("""
layers  source    block   conditional    2 vertex+goal
layers  diffusion step    sign           2 mixed
lenses  reaction  peak    exp            2 galerkin
patches dirichlet hat     abs            2 vertex
budgets neumann   block   quotient       3 vertex
""")

KINDS = QUICK + _kinds("""
layers  source    step    quotient       2 local
layers  source    peak    exp            2 cell
layers  source    ramp    max            2 galerkin+goal
layers  source    front   tanh           2 certify2
layers  source    hat     abs            2 fluxes
layers  source    columns DG3            2 direct
layers  source    step    conditional@P1 2 blend
layers  source    block   and            3 vertex+goal
layers  source    peak    exp            3 mixed
layers  source    columns DG2            3 certify1
layers  diffusion block   abs            2 vertex+goal
layers  diffusion peak    exp            2 certify3
layers  diffusion ramp    conditional    2 cell
layers  diffusion columns DG1            2 local
layers  diffusion block   sign@P3        2 fluxes
layers  diffusion step    quotient       3 galerkin
layers  diffusion front   tanh           3 oswald
layers  diffusion columns DG0            3 blend
layers  reaction  block   sign           2 vertex+goal
layers  reaction  peak    exp            2 mixed
layers  reaction  step    conditional    2 direct
layers  reaction  columns DG2            2 certify1
layers  reaction  hat     max            3 cell
layers  velocity  ramp    max            2 vertex+goal
layers  velocity  front   tanh           2 galerkin
layers  velocity  ramp    conditional    2 mixed
layers  velocity  ramp    abs            3 vertex
layers  shear     step    conditional    2 vertex+goal
layers  shear     block   quotient       2 cell
layers  shear     peak    exp            3 galerkin
layers  weight    step    sign           2 vertex+goal
layers  weight    peak    exp            2 mixed+goal
layers  weight    columns DG3            2 galerkin+goal
layers  weight    block   conditional    3 vertex+goal
lenses  source    block   conditional    2 vertex+goal
lenses  source    cap     max            2 oswald
lenses  source    block   sign@P2        2 certify2
lenses  diffusion block   sqrt           2 vertex
lenses  diffusion block   conditional    2 mixed
lenses  reaction  block   quotient       2 local
lenses  well      block   conditional    2 vertex+goal
lenses  well      block   conditional    2 cell
lenses  weight    block   conditional    2 vertex+goal
lenses  source    block   conditional    3 vertex
lenses  diffusion block   sign           3 galerkin
lenses  weight    cap     abs            3 vertex+goal
patches dirichlet peak    exp            2 vertex+goal
patches dirichlet cap     conditional    2 galerkin
patches dirichlet hat     max            3 vertex
patches neumann   block   conditional    2 vertex+goal
patches neumann   peak    exp            2 blend
patches neumann   block   and            3 galerkin
patches robin     block   sign           2 vertex+goal
patches robin     hat     conditional    3 local
patches totalflux block   quotient       2 direct
budgets source    block   conditional    3 vertex+goal
budgets source    peak    exp            3 fluxes
budgets well      block   conditional    3 vertex+goal
budgets neumann   block   conditional    2 mixed+goal
budgets neumann   cap     max            3 cell
budgets totalflux block   conditional    2 vertex+goal
budgets totalflux peak    exp            3 galerkin+goal
budgets transfer  block   abs            2 vertex+goal
budgets transfer  front   tanh           2 cell
budgets transfer  step    sign           3 mixed
""")
