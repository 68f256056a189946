"""Section 6 of Vohralik's paper on cell-centered and mixed schemes."""

import numpy as np

import fvfenicsx as fv
from experiments.tools import adaptively, curves, distributions, panels, uniformly
from fvfenicsx import catalog

SCHEMES = {"finite volumes": fv.CellCentered(), "mixed": fv.Mixed()}
ESTIMATORS = {"Oswald": fv.Equilibrated(potential="oswald"), "default": fv.Equilibrated()}
LAYERS = {1: 0.5, 1e-2: 0.05, 1e-4: 0.02}


def repeat(folder, size):
    start, most = _first_mesh(), 46_000 * size
    with (
        panels(folder / "figure_1.png", 2, 2) as first,
        panels(folder / "figure_3.png", 2, 2) as third,
    ):
        for row, (name, scheme) in enumerate(SCHEMES.items()):
            for column, (diffusion, width) in enumerate(LAYERS.items()):
                case, title = catalog.tanh_layer(diffusion, width, start), f"{name}, {diffusion:g}"
                uniform, solutions = uniformly(case, scheme, ESTIMATORS, most)
                _report(f"{title}, uniform", uniform)
                if diffusion == 1:
                    _parts(first[row], title, uniform)
                    continue
                if (row, diffusion) == (0, 1e-2):
                    arguments = case, solutions[:3][-1], ESTIMATORS["Oswald"]
                    print(f"  correlation {distributions(folder / 'figure_2.png', *arguments):.2f}")
                adapted, solutions = adaptively(case, ESTIMATORS, scheme=scheme, max_dofs=most)
                assert not any(solution.caveat for solution in solutions)
                _report(f"{title}, adapted", adapted)
                lines = [
                    (f"{key}, {kind}", table["dofs"], table[key], f"C{colour}o{style}")
                    for kind, table, style in (
                        ("uniform", uniform, "--"),
                        ("adapted", adapted, "-"),
                    )
                    for colour, key in enumerate(("error", *ESTIMATORS))
                ]
                curves(third[row, column - 1], title, lines, x="cells")


def _first_mesh():
    """44 nearly equilateral triangles in four rows. No inner edge runs along the flow."""
    rows = np.linspace(0, 1, 6), np.clip(np.linspace(-0.1, 1.1, 7), 0, 1)
    points = [(x, k / 4) for k in range(5) for x in rows[k % 2]]
    cells = []
    for short, long in (0, 6), (13, 6), (13, 19), (26, 19):  # the first points of two rows
        cells += [(long + k, long + k + 1, short + k) for k in range(6)]
        cells += [(short + k, short + k + 1, long + k + 1) for k in range(5)]
    return catalog.from_arrays(points, cells)


def _report(title, table):
    ratios = ", ".join(f"{key} {table[key][-1] / table['error'][-1]:.2f}" for key in ESTIMATORS)
    print(
        f"{title}: {table['dofs'][-1]:,} cells, error {table['error'][-1]:.3g}; {ratios}",
        flush=True,
    )


def _parts(axes, title, table):
    dofs = table["dofs"]
    lines = [("error", dofs, table["error"], "ko-"), ("estimate", dofs, table["Oswald"], "k^--")]
    parts = {key[1]: table[key] for key in table if key[:1] == ("Oswald",)}
    shown = {name: part for name, part in parts.items() if part[0] > 1e-6 * table["error"][0]}
    curves(axes[0], title, lines + [(n, dofs, part, ".:") for n, part in shown.items()], x="cells")
    ratios = [(key, dofs, table[key] / table["error"], "o-") for key in ESTIMATORS]
    curves(axes[1], title, ratios, x="cells", y="effectivity", scales=("log", "linear"))
    print("  " + ", ".join(f"{name} {part[-1]:.2g}" for name, part in shown.items()))
