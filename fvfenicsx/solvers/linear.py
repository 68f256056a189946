"""Linear systems: PETSc's direct solver when small, multigrid when large."""

import functools
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from fvfenicsx._mpi import lasting
from fvfenicsx.errors import ConvergenceError
from fvfenicsx.mesh.refinement import Prolongation
from fvfenicsx.parallel import global_max, global_min
from fvfenicsx.solvers import columns, multigrid
from fvfenicsx.solvers.options import Options, petsc_cause, set_options

# By dimension, the unknowns up to which MUMPS beats multigrid when convection dominates.
_DIRECT_CONVECTIVE = {2: 20_000, 3: 5_000}
_DIRECT_COARSE = {2: 200_000, 3: 20_000}  # the same for a coarse level, which is solved many times
_DIRECT_REPEATED = {2: 500_000, 3: 30_000}  # and for a matrix that serves many time steps
# Storage may make each row's sum this share of its diagonal. Then incomplete factors need so few
# iterations that they beat multigrid, and in 3D a factorization too.
_DOMINANT_DIAGONAL = 1 / 400
# Iterations before a method hands over to a sturdier one. More delay that; fewer give up a method
# that would have been faster. A method that the user chose has no successor.
_ITERATIONS = {
    "geometric": 80,
    "columns": 200,
    "algebraic": 300,
    "incomplete LU": 500,
    "chosen": 10_000,
}

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIV")}

_ONE_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
_ALONG_THE_FLOW = {
    "ksp_gmres_restart": 60,
    "ksp_pc_side": "right",
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_mg_cycle_type": "w",
    **_ONE_SWEEP,
    "mg_levels_pc_type": "bjacobi",
}
_BY_COLUMNS = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": _ITERATIONS["columns"],
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_overlap": 30,  # joins the parts of a column that lie on several ranks
    "mg_levels_sub_pc_type": "lu",
}
_ON_THE_COARSE_LEVEL = {
    f"mg_coarse_{key}": v for key, v in _ALONG_THE_FLOW.items() if not key.startswith("ksp_")
}


def _direct(symmetric: bool, prefix: str = "") -> dict[str, Any]:
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }
    return {prefix + key: value for key, value in options.items()}


def _incomplete_lu(dim: int, ranks: int) -> dict[str, Any]:
    """Multigrid with a smoother that copes with convection and thin cells."""
    return {key: v for key, v in _ALONG_THE_FLOW.items() if not key.startswith("pc_")} | {
        "ksp_type": "gmres",
        # Without an overlap, a flow that crosses between ranks costs up to six times the steps.
        "mg_levels_pc_type": "asm" if ranks > 1 else "bjacobi",
        "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
        "mg_levels_sub_pc_factor_levels": int(dim == 2),  # without fill, it is unstable in 2D
    }


class LinearSolver(ExitStack):
    """Solves with one matrix, which it takes over and destroys on leaving its `with` block.

    Without `options`, a method that fails hands over to a sturdier one, and last to MUMPS.

    Args:
        fixed: A mask of the owned rows whose unknown is zero.
        symmetric: Whether the matrix is symmetric and positive definite.
        dim: The dimension of the mesh.
        hierarchy: For a matrix on P1 nodes, the refinements that led to its mesh.
        smoothed: Makes a matrix for the finest level's smoother, if `matrix` would not do.
        convective: Whether convection dominates.
        repeated: Whether it will solve so often that a costly factorization pays.
        stable: Whether it can be factorized without pivoting, as an M-matrix can.
        options: PETSc options, without a prefix, that override the first method's.

    Attributes:
        contrast: The largest diagonal entry over the least.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        *,
        symmetric: bool,
        dim: int,
        hierarchy: Sequence[Prolongation] = (),
        smoothed: Callable[[], PETSc.Mat] | None = None,
        convective: bool = False,
        repeated: bool = False,
        stable: bool = False,
        options: Options | None = None,
    ) -> None:
        super().__init__()
        self._matrix, self._fixed, self._smoothed = self.keep(matrix), fixed, smoothed
        self.comm = lasting(matrix.comm.tompi4py())
        self._options = {k.lstrip("-"): v for k, v in (options or {}).items()}
        self._repeated, self._stable = repeated, stable or symmetric
        self._x, self._b = map(self.keep, matrix.createVecs())
        self._constrain()
        self._methods = self._candidates(symmetric, dim, hierarchy, convective)
        self.callback(self._methods.close)
        self._ksp: PETSc.KSP | None = None

    @property
    def loose(self) -> bool:
        """Whether the user's options say how accurately to solve."""
        return any(f"ksp_{key}" in self._options for key in ("rtol", "atol", "max_it"))

    @property
    def direct(self) -> bool:
        """Whether the last solve used a factorization."""
        return self._ksp is not None and self._ksp.getType() == "preonly"

    def keep[T: PETSc.Object](self, thing: T) -> T:
        """Destroy a PETSc object at the end: garbage collection is late, and not collective."""
        self.callback(thing.destroy)
        return thing

    def _constrain(self) -> None:
        matrix, diagonal = self._matrix, self._x
        matrix.getDiagonal(diagonal)
        # PETSc's pivot tests are absolute, so units must not reach it.
        self._scale = global_max(self.comm, np.abs(diagonal.array_r)) or 1.0
        least = global_min(self.comm, np.abs(diagonal.array_r[~self._fixed]))
        self.contrast = self._scale / least if least else np.inf
        self._reduced(matrix)

    def _reduced(self, matrix: PETSc.Mat) -> PETSc.Mat:
        matrix.scale(1 / self._scale)
        rows = np.flatnonzero(self._fixed) + matrix.owner_range[0]
        # Their own diagonal would not do: at an outflow corner, upwinding leaves only round-off.
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
        return matrix

    def _candidates(
        self, symmetric: bool, dim: int, hierarchy: Sequence[Prolongation], convective: bool
    ) -> Generator[PETSc.KSP]:
        size = self._matrix.size[0]
        krylov = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_max_it": _ITERATIONS["algebraic"],
        }
        gamg = {"pc_type": "gamg", "pc_gamg_threshold": 0.01}
        if self._options:
            plain = not self.loose and not {"ksp_type", "pc_type"} & set(self._options)
            if not plain or size <= multigrid.COARSEST:
                factor = self._options.get("pc_type", "lu" if plain else "") in ("lu", "cholesky")
                own = "pc_type" in self._options or not convective
                iterative = (
                    krylov
                    | (gamg if own else _ALONG_THE_FLOW)
                    | {"ksp_max_it": _ITERATIONS["chosen"]}
                )
                yield self._create(_direct(False) if factor else iterative)
                return
        direct = size <= _DIRECT_REPEATED[dim]
        large = size > multigrid.COARSEST and (dim == 3 or not direct)
        if self._repeated and large and self._row_share() > _DOMINANT_DIAGONAL:
            yield self._create(krylov | {"pc_type": "bjacobi", "sub_pc_type": "ilu"})
        if self._repeated and direct:
            if self._stable and dim == 2 and self.comm.size == 1:  # its solves are faster
                native = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
                yield self._create(_direct(False) | native)
            yield self._create(_direct(symmetric))
        # The last prolongation has weights above degree 1, and on a mesh just refined locally.
        weighted = bool(hierarchy) and hierarchy[-1].weights is not None
        incomplete = krylov | _incomplete_lu(dim, self.comm.size)
        if convective and weighted and size > multigrid.COARSEST:
            levels = multigrid.coarse_levels(self._matrix, self._fixed, hierarchy[-1:], self.keep)
            large = levels[0][0].size[0] > _DIRECT_COARSE[dim]
            coarse = _ON_THE_COARSE_LEVEL if large else _direct(False, "mg_coarse_")
            yield self._create(incomplete | coarse, levels)
        elif convective and size > _DIRECT_CONVECTIVE[dim]:
            # Smoothed aggregates and point smoothers fail when convection dominates. Plain
            # aggregates keep the signs of the matrix, and incomplete LU follows the flow.
            yield self._create(krylov | _ALONG_THE_FLOW)
            yield self._create(
                {
                    "ksp_type": "gmres",
                    "pc_type": "bjacobi",
                    "ksp_max_it": _ITERATIONS["incomplete LU"],
                }
            )
        elif size > multigrid.COARSEST and not convective:
            levels = multigrid.coarse_levels(self._matrix, self._fixed, hierarchy, self.keep)
            nodal = [] if not hierarchy or hierarchy[-1].refines else levels[:1]
            # Local refinement ties neighbouring columns together, which hides them from the test.
            on_nodes = [*([] if nodal else [self._matrix]), *(matrix for matrix, _ in levels)]
            if thin := any(map(columns.is_thin, on_nodes)):
                if not self._smoothed:  # a matrix that needs another for its smoother defeats it
                    yield from self._by_columns(nodal, symmetric)
            elif levels:
                coarse = _direct(symmetric, "mg_coarse_")
                if levels[-1][0].size[0] > multigrid.COARSEST * 4:
                    coarse = {"mg_coarse_pc_type": "gamg"}
                # For the box scheme in 2D, incomplete LU is the faster smoother as well.
                if symmetric or dim == 3 or not weighted:
                    limit = {"ksp_max_it": _ITERATIONS["geometric"]}
                    yield self._create(krylov | _ONE_SWEEP | coarse | limit, levels)
                if weighted:
                    yield self._create(incomplete | coarse, levels)
            if not thin:  # its coarse levels would fill in, and cost more than a factorization
                yield self._create(krylov | gamg)
        yield self._create(_direct(symmetric))

    def _by_columns(
        self, nodal: list[tuple[PETSc.Mat, PETSc.Mat]], symmetric: bool
    ) -> Generator[PETSc.KSP]:
        levels, blocks = columns.column_levels(self._matrix, nodal, self.keep)
        if columns.have_merged(levels[-1][1]):
            return
        large = levels[-1][0].size[0] > _DIRECT_COARSE[2]
        coarse = {"mg_coarse_pc_type": "gamg"} if large else _direct(symmetric, "mg_coarse_")
        yield self._create(_BY_COLUMNS | coarse, levels, blocks)

    def _row_share(self) -> float:
        """The least sum of a row, over its diagonal."""
        sums = self.multiply(np.ones(len(self._fixed))) / self._scale
        return global_min(self.comm, sums / self._matrix.getDiagonal(self._x).array_r)

    def _create(
        self, defaults: dict[str, Any], levels: Any = None, blocks: Sequence[PETSc.Mat] = ()
    ) -> PETSc.KSP:
        """`blocks` are what the smoothers invert, from the finest level down."""
        ksp = self.keep(PETSc.KSP().create(self._matrix.comm))
        ksp.setOperators(self._matrix)
        install = functools.partial(multigrid.install, self.keep(ksp.getPC()), levels, self.keep)
        set_options(ksp, defaults | self._options, self, install if levels else None)
        if levels and (pc := self.keep(ksp.getPC())).getType() == "mg":
            if self._smoothed and not blocks:
                blocks = [self._reduced(self.keep(self._smoothed()))]
            operators = [self._matrix, *(operator for operator, _ in levels)]
            for depth, pair in enumerate(zip(operators, blocks)):
                self.keep(pc.getMGSmoother(len(levels) - depth)).setOperators(*pair)
        return ksp

    def multiply(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The matrix times the owned entries of a vector."""
        self._x.array[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._x, self._b)
        return self._b.array_r * self._scale

    def solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """The solution for the owned entries of a right-hand side; fixed ones are ignored."""
        rhs = np.where(self._fixed, 0, rhs[: len(self._fixed)])
        size = global_max(self.comm, np.abs(rhs))
        if size == 0:
            return rhs
        self._b.array[:] = rhs / size
        ksp = self._ksp = self._ksp or next(self._methods)
        while True:
            if "ksp_rtol" not in self._options:
                ksp.setTolerances(rtol=rtol)
            ksp.setConvergenceHistory(reset=True)
            try:
                ksp.solve(self._b, self._x)
                reason = ksp.getConvergedReason()
                cause = _REASONS.get(reason, "NaN")
            except PETSc.Error as error:
                reason, cause = 0, f"PETSc failed ({petsc_cause(error)})"
                # Its vectors stay locked, and a multigrid cycle that was cut short would free
                # them twice. So this solver is never destroyed.
                ksp.incRef()
                self._x, self._b = map(self.keep, self._matrix.createVecs())
                self._b.array[:] = rhs / size
            if reason > 0 and np.isfinite(self._x.norm()):
                return np.where(self._fixed, 0, self._x.array_r * (size / self._scale))
            if (sturdier := next(self._methods, None)) is None:
                raise ConvergenceError(
                    f"the linear solver did not converge: {cause} after "
                    f"{ksp.getIterationNumber()} iterations of {ksp.getType()}; the problem may "
                    "be singular, or petsc_options unsuited to it",
                    ksp.getConvergenceHistory().tolist(),
                )
            ksp = self._ksp = sturdier
