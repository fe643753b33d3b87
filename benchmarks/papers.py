"""The experiments of two papers, run again with `alvi.bench`.

They are Figures 2 and 3 of Zhao, Zhu and Zhang's ALAVI paper, and Figures 1 to 3 of Samadi and
Yousefian's paper on selecting equilibria.
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import alvi_jax as alvi

from .common import print_table

SIZES = 100, 500, 1000, 2000
GAME, START, _ = alvi.problems.selection_game()
BEST, WORST = np.array([11.0, 10.0]), np.array([60.0, 10.0])
OUTER_STEP = 0.1  # that of IPR-EG for K = 100
GAMMA = 1 / (2 * np.hypot(0.1, 0.1))  # the paper's step, from the Frobenius norm of G's matrix


def save(figure, caption, path):
    for panel in figure.axes:
        panel.grid(alpha=0.3)
        panel.legend(fontsize="x-small")
    figure.supxlabel(f"Our runs of {caption}. No data are the authors'.", fontsize="small")
    figure.savefig(path, dpi=80)


def alavi(folder):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    metrics = {"kkt_error": alvi.diagnostics.kkt_error}
    options = {"atol": 1e-6, "history": 80, "metrics": metrics, "seed": 1, "progress": False}
    families = {"N-CVI-1": alvi.problems.ncvi1, "N-CVI-2": alvi.problems.ncvi2}
    for panel, (family, draw) in zip(figure.subplots(1, 2), families.items(), strict=True):
        panel.set(title=family, xlabel="step", ylabel="residual")
        for colour, n in enumerate(SIZES):
            instance = draw(jax.random.key(1), n)
            solvers = {"fixed": alvi.ALAVI.from_constants(*instance), "adaptive": alvi.ALAVI()}
            batch = instance.problem, instance.u0[None], instance.args
            report = alvi.bench.compare(
                solvers, {family: batch}, in_axes=(None, 0, None), max_steps=30_000, **options
            )
            for run, row, style in zip(report.results, report.rows, "-:", strict=True):
                steps, residuals = (run["history"][key][0] for key in ("steps", "residual"))
                panel.loglog(steps, residuals, f"C{colour}{style}", label=f"{n}, {row['solver']}")
                errors = (f"{row[key]:.0e}" for key in ("residual", "kkt_error"))
                yield family, n, row["solver"], row["steps"], *errors
    save(figure, "Zhao, Zhu and Zhang's Figures 2 and 3", folder / "alavi.png")


def cost(sign, u, _):
    return sign * jnp.sum(u**2) / 2


def selecting(method, sign):
    """A solver for the harness. Its instances differ only in `args`, the limit on steps."""

    def solve(problem, u0, budget):
        options = {"solver": method, "max_steps": budget, "throw": False}
        return alvi.select(problem, u0, objective=functools.partial(cost, sign), **options).value

    return solve


def curves(methods, sign, budgets):
    """For each method, the measures of its answer at each budget."""
    objective, target = functools.partial(cost, sign), BEST if sign > 0 else WORST

    def mapping(problem, u, *_):
        found = alvi.residual_mapping(problem, u, objective=objective, step=OUTER_STEP)
        return jnp.sum(found**2)

    metrics = {
        "dual gap": lambda problem, u, *_: alvi.diagnostics.dual_gap(problem, u, starts=1),
        "distance": lambda _, u, *__: jnp.linalg.norm(u - target),
        "price": lambda _, u, *__: cost(1, u, None) / cost(1, BEST, None),
    } | ({} if sign > 0 else {"squared residual mapping": mapping})
    report = alvi.bench.compare(
        {name: selecting(method, sign) for name, method in methods.items()},
        {"game": (GAME, START, budgets)},
        in_axes=(None, None, 0),
        metrics=metrics,
        progress=False,
    )
    return {
        name: {key: [row[key] for row in report.rows if row["solver"] == name] for key in metrics}
        for name in methods
    }


def selection(folder):
    convex = {"IR-EG": alvi.IREG(GAMMA, 0.01), "R-EG": alvi.REG(GAMMA)}
    for decay in (0.1, 0.5, 0.9):
        convex[f"ISR, ρ = {decay}"] = alvi.ISR(GAMMA, 0.01, decay)
    nonconvex = {
        "IPR-EG": alvi.IPREG(GAMMA, OUTER_STEP),
        "ISR, nonconvex": alvi.ISR(GAMMA, convex=False),
    }
    experiments = (
        ("Best", convex, 1, np.geomspace(10, 1e5, 17).round(), "dual gap"),
        ("Worst", nonconvex, -1, np.arange(11.0), "squared residual mapping"),
    )
    figure = Figure(figsize=(12, 7), layout="constrained")
    for panels, experiment in zip(figure.subplots(2, 3), experiments, strict=True):
        title, methods, sign, budgets, own = experiment
        for name, found in curves(methods, sign, budgets).items():
            for panel, key in zip(panels, (own, "distance", "price"), strict=True):
                panel.plot(budgets, found[key], ".-", label=name)
                panel.set(title=f"{title} equilibrium", xlabel="steps", ylabel=key)
                panel.set_xscale("log" if budgets[0] else "linear")
            errors = (f"{found[key][-1]:.0e}" for key in ("dual gap", "distance"))
            yield title, name, f"{budgets[-1]:,.0f}", *errors, f"{found['price'][-1]:.4f}"
        for panel in panels[:2]:
            panel.set_yscale("symlog", linthresh=1e-9)
            panel.set_ylim(bottom=0)
    save(figure, "Samadi and Yousefian's Figures 1 to 3", folder / "selection.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the plots")
    folder = parser.parse_args().folder
    print_table(("Family", "n", "Step sizes", "Steps", "Residual", "KKT error"), alavi(folder))
    print_table(
        ("Equilibrium", "Method", "Steps", "Dual gap", "Distance", "Price"), selection(folder)
    )
