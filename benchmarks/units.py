"""False verdicts and wrong gradients over many disguised problems with planted solutions."""

import sys

import numpy as np

from . import planted
from .common import print_table


def rows(draws, solvers):
    each = -(-draws // (2 * (len(planted.PROXES) + 1)))
    for solver in solvers:
        for dtype in (np.float64, np.float32):
            results = [planted.ill_conditioned_trial(dtype, solver, seed) for seed in range(each)]
            for family in planted.PROXES:
                results += [planted.trial(family, dtype, solver, seed) for seed in range(each)]
                planted.forget_programs()
            total = {key: sum(result[key] for result in results) for key in results[0]}
            yield (
                solver or "default",
                dtype.__name__,
                len(results),
                f"{total['converged'] / len(results):.2%}",
                total["false_verdict"],
                total["wrong_gradient"],
                total["converged"] - total["has_gradient"],
            )


if __name__ == "__main__":  # arguments: the draws for each solver, then the solvers' names
    draws, solvers = int((sys.argv[1:] or [10_000])[0]), sys.argv[2:] or [None]
    header = "Solver", "Type", "Draws", "Solved", "False verdicts", "Wrong gradients"
    print_table((*header, "Gradients refused"), rows(draws, solvers))
