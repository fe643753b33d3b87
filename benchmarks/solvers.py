"""Every solver on N-CVI-1 and N-CVI-2."""

import argparse
from pathlib import Path

import jax

import alvi_jax as alvi
from alvi_jax._cli.bench import SOLVERS

from .alavi import TOLERANCE

DRAWN = {"N-CVI-1": alvi.problems.FAMILIES["ncvi1"], "N-CVI-2": alvi.problems.FAMILIES["ncvi2"]}


def every_solver(folder):
    families = {name: make(jax.random.key(1), 8, 100) for name, make in DRAWN.items()}
    solvers = {name: getattr(alvi, name)() for name in SOLVERS}
    options = {"atol": TOLERANCE, "max_steps": 20_000, "history": 200, "seed": 1}
    report = alvi.bench.compare(solvers, families, **options)
    report.plot_convergence(folder / "solvers.png")
    print(report.to_markdown())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the plot")
    every_solver(parser.parse_args().folder)
