"""Sampled estimates of the constants in ALAVI's step rule."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._common.checks import require_count
from .._jax.compiling import compiled
from .._linalg.estimates import sampled_constants
from .._model.binding import bind
from .._model.problem import VI, require_problem
from .._model.tracing import traced


class Constants(NamedTuple):
    """Estimates from below.

    Attributes:
        lipschitz: L, the Lipschitz constant of G.
        tau: τ, that of all the constraints together; zero if there are none.
    """

    lipschitz: Array
    tau: Array


def estimate_constants(
    problem: VI, u0: Any, args: Any = None, *, key: Array | None = None, samples: int = 64
) -> Constants:
    """The largest Jacobian norms of G and Θ at `u0` and at random points of the domain around it.

    The points spread about 1 + |u0| in each entry. A sample can only fall short of the true
    constants.

    Args:
        problem: The `VI`.
        u0: The centre of the sample.
        args: As in `solve`.
        key: A JAX random key. The default is fixed.
        samples: How many points to try.
    """
    require_problem(problem)
    require_count("samples", samples, 1)
    key = jax.random.key(0) if key is None else key
    return _estimate(traced(problem, u0, args), u0, key, int(samples))


@compiled
def _estimate(problem: VI, u0: Any, key: Array, samples: int) -> Constants:
    kkt, x, _ = bind(problem, u0)
    if not kkt.structure.forward_mode:
        raise ValueError("`problem` must have an operator with forward-mode derivatives.")
    return Constants(*sampled_constants(kkt, x, key, samples))
