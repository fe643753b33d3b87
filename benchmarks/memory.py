"""The memory of `solve_batch` against the batch and the chunk, as XLA allocates it.

A CPU takes such small instances one by one, so this compiles an accelerator's schedule for it.
"""

import jax

import alvi_jax as alvi
from alvi_jax._jax.platforms import on_platform

from .common import print_table

SIZE = 20


def row(solver, batch, chunk):
    """Instances share a Cournot market's capacities, and have their own costs."""
    problem, u0, _ = alvi.problems.FAMILIES["cournot"](jax.random.key(0), None, SIZE)
    costs = jax.random.uniform(jax.random.key(1), (batch, 2, SIZE), minval=0.5, maxval=2.0)

    def solve(costs):
        options = {"in_axes": (None, None, 0), "solver": solver, "chunk_size": chunk}
        return alvi.solve_batch(problem, u0, costs, atol=1e-6, **options)

    with on_platform("gpu"):
        program = jax.jit(solve).lower(costs).compile()
    memory = program.memory_analysis()
    data = memory.argument_size_in_bytes + memory.output_size_in_bytes
    sizes = (f"{size / 1e6:.1f}" for size in (data, memory.temp_size_in_bytes))
    return type(solver).__name__, f"{batch:,}", f"{chunk:,}", *sizes


if __name__ == "__main__":
    header = "Solver", "Instances", "Chunk", "Inputs and results, MB", "Working MB"
    cases = [(batch, chunk) for batch in (10_000, 100_000) for chunk in (32, batch)]
    print_table(header, (row(alvi.Extragradient(), *case) for case in cases))
