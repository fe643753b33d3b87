"""The XLA fusions of five differentiated programs, which set the time of a first call.

The counts do not vary with load, but do with the version of JAX. On the one that `make fusions`
pins, this exits with 1 if a count is above its ceiling. A ceiling only ever goes down.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .common import print_table

PINNED = "0.10.2"
CEILINGS = {
    "Default": 453,
    "`ALAVI()`": 312,
    "QP layer": 548,
    "QP layer with `ActiveSet()`": 350,
    "Monotone network": 285,
}
# Only machine code depends on these, and it is never run.
OPTIONS = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def programs():
    """Each loss, and its input. There are 20 variables and 10 rows, or 128 units."""
    rng = np.random.default_rng(1)
    root, rows, offsets = (rng.normal(size=(count, 20)) for count in (20, 10, 256))
    matrix, limits = root @ root.T / 20 + np.eye(20) / 10, alvi.LinearInequality(rows, 1.0)
    qp = alvi.VI(lambda u, q: matrix @ u + q, constraints=limits)
    cubic = alvi.VI(lambda u, q: matrix @ u + 0.1 * u**3 + q, alvi.sets.NonNegative(), None, limits)

    def loss_of(problem, solver):
        return lambda q: jnp.sum(alvi.solve(problem, jnp.zeros(20), q, solver=solver).value ** 2)

    def network(weights):
        problem = alvi.VI(weights, alvi.sets.NonNegative())
        layer = alvi.EquilibriumLayer(problem, jnp.zeros(128, jnp.float32))
        return jnp.sum(jax.vmap(layer)(jnp.ones((64, 16), jnp.float32)) ** 2)

    for solver in (None, alvi.ALAVI()):
        yield loss_of(cubic, solver), offsets[0]
    for solver in (None, alvi.ActiveSet()):
        yield lambda qs, solver=solver: jnp.sum(jax.vmap(loss_of(qp, solver))(qs)), offsets
    yield network, alvi.MonotoneOperator(16, 128, dtype=jnp.float32, key=jax.random.key(1))


if __name__ == "__main__":
    texts = (jax.jit(jax.grad(f)).lower(x).compile(OPTIONS).as_text() for f, x in programs())
    counts = {name: text.count(" fusion(") for name, text in zip(CEILINGS, texts, strict=True)}
    print_table(("Program under `jit(grad(...))`", "Fusions"), counts.items())
    above = {name: count for name, count in counts.items() if count > CEILINGS[name]}
    if above and jax.__version__ == PINNED:
        sys.exit(f"Above their ceilings: {above}")
