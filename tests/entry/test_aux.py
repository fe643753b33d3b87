"""`has_aux`. With G = w u - t on u >= 0 and t > 0, the revenue w t u is t² whatever w is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

from ..helpers import close


def with_revenue(u, args):
    w, t = args
    return w * u - t, {"revenue": w * t * u, "items": 3}


PROBLEM = alvi.VI(with_revenue, alvi.sets.NonNegative(), has_aux=True)


def test_aux_has_the_total_derivative():
    def revenue(args):
        aux = alvi.solve(PROBLEM, 0.0, args).aux
        return aux["revenue"], aux["items"]

    (value, items), slopes = jax.value_and_grad(revenue, has_aux=True)((2.0, 3.0))
    close((value, items, *slopes), (9.0, 3, 0.0, 6.0))


@pytest.mark.slow
def test_the_aux_of_a_failed_instance_does_not_reach_shared_weights():
    def total(w, ts):
        found = alvi.solve_batch(PROBLEM, 0.0, (w, ts), solver=alvi.ALAVI())
        return w * jnp.sum(jnp.where(found.converged, found.aux["revenue"], 0.0))

    close(jax.grad(total)(2.0, np.array([1.0, np.nan, 3.0])), 10.0)


@pytest.mark.parametrize("operator", [lambda u, _: u, lambda u, _: (u, "text")])
def test_a_bad_pair_is_refused(operator):
    with pytest.raises(TypeError, match="has_aux"):
        alvi.solve(alvi.VI(operator, has_aux=True), 1.0, solver=alvi.ALAVI())
