"""Every solver on N-CVI-1 and N-CVI-2, and the ALAVI paper's convergence figures."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import alvi_jax as alvi
from alvi_jax._cli.bench import SOLVERS

from .alavi import TOLERANCE

FAMILIES = {"N-CVI-1": alvi.problems.ncvi1, "N-CVI-2": alvi.problems.ncvi2}
DRAWN = {"N-CVI-1": alvi.problems.FAMILIES["ncvi1"], "N-CVI-2": alvi.problems.FAMILIES["ncvi2"]}


def finish(figure, panels, xlabel, ylabel, path):
    for panel, family in zip(panels, FAMILIES, strict=True):
        panel.set(title=family, xlabel=xlabel, ylabel=ylabel, ylim=(1e-7, None))
        panel.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", fontsize="small")
    figure.savefig(path, dpi=90)


def every_solver(folder):
    families = {name: make(jax.random.key(1), 8, 100) for name, make in DRAWN.items()}
    solvers = {name: getattr(alvi, name)() for name in SOLVERS}
    options = {"atol": TOLERANCE, "max_steps": 20_000, "history": 200, "seed": 1}
    report = alvi.bench.compare(solvers, families, **options)
    report.plot_convergence(folder / "solvers.png")
    print(report.to_markdown())


def kkt_errors(instance, solver):
    """The paper's own KKT error at the last iterate of ever longer runs."""
    for steps in np.unique(np.geomspace(1, 100_000, 26).astype(int)):
        options = {"atol": TOLERANCE / 100, "max_steps": int(steps), "keep": "last", "throw": False}
        solution = alvi.solve(*instance, solver=solver, **options)
        point = solution.value, solution.multipliers
        error = alvi.diagnostics.kkt_error(instance.problem, *point, instance.args)
        yield solution.stats.steps, error
        if solution.converged or error < TOLERANCE:
            return


def paper_figures(folder):
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for panel, generate in zip(panels, FAMILIES.values(), strict=True):
        for index, n in enumerate((100, 500, 1000, 2000)):
            instance = generate(jax.random.key(1), n)
            modes = (
                ("fixed", alvi.ALAVI.from_constants(*instance), "-"),
                ("adaptive", alvi.ALAVI(), ":"),
            )
            for mode, solver, style in modes:
                curve = np.array(list(kkt_errors(instance, solver)))
                label = f"n = {n}, {mode}"
                panel.loglog(*curve.T, f"C{index}{style}", label=label)
    finish(figure, panels, "step", "KKT error", folder / "alavi.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the plots")
    folder = parser.parse_args().folder
    every_solver(folder)
    paper_figures(folder)
