"""Random families with one signature, for benchmarks."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count
from .._model.constraints import LinearInequality
from .._model.problem import VI
from ..sets import Box, NonNegative, SecondOrderCone, Simplex
from . import _classics
from ._random import Instance, draw_ncvi2, generate, ncvi1

FAMILIES: dict[str, Callable[..., Instance]] = {}
"""`make(key, batch=8, n=10, dtype=float)` for each name: a batch for `solve_batch`, with about `n`
variables an instance. `batch=None` gives one instance. Each docstring has the class and source."""


def _family(draw: Callable[[Array, int, Any], Instance]) -> None:
    def make(key: Array, batch: int | None = 8, n: int = 10, dtype: Any = float) -> Instance:
        require_count("n", n, 1)
        return generate(lambda key: draw(key, n, dtype), key, batch)

    make.__name__, make.__doc__ = draw.__name__.lstrip("_"), draw.__doc__
    FAMILIES[make.__name__] = make


def _affine(u: Array, args: tuple[Array, Array]) -> Array:
    return args[0] @ u + args[1]


def _monotone_matrix(key: Array, n: int, dtype: Any) -> Array:
    root, twist = jax.random.normal(key, (2, n, n), dtype) / n**0.5
    return root @ root.T + twist - twist.T + 0.1 * jnp.eye(n, dtype=dtype)


@_family
def _ncvi1(key: Array, n: int, dtype: Any) -> Instance:
    """Not monotone, but with a Minty solution: N-CVI-1 of Zhao, Zhu and Zhang, as in `ncvi1`."""
    return ncvi1(key, n, dtype=dtype)


@_family
def _ncvi2(key: Array, n: int, dtype: Any) -> Instance:
    """Not monotone, with an L1 term: N-CVI-2 of Zhao, Zhu and Zhang, as in `ncvi2`.

    A is negated where the start would be feasible, since that start is already the answer.
    """
    return draw_ncvi2(key, n, None, dtype, infeasible_start=True)


@_family
def _harker_pang(key: Array, n: int, dtype: Any) -> Instance:
    """Strongly monotone and affine, on a simplex: Harker and Pang's problem, as `harker_pang`."""
    problem, (start,), _ = _classics.harker_pang(n, key)
    cast = functools.partial(jnp.asarray, dtype=dtype)
    return jax.tree.map(lambda x: cast(x) if eqx.is_array(x) else x, Instance(problem, start))


def _zero_sum(u: Array, payoff: Array) -> Array:
    return jnp.stack([payoff @ u[1], -u[0] @ payoff])


@_family
def _bilinear(key: Array, n: int, dtype: Any) -> Instance:
    """Monotone, and not strongly: von Neumann's zero-sum matrix game, with normal payoffs.

    Each row of u is a player's mixed strategy.
    """
    size = max(n // 2, 2)
    payoff = jax.random.normal(key, (size, size), dtype)
    return Instance(VI(_zero_sum, Simplex()), jnp.full((2, size), 1 / size, dtype), payoff)


def _marginal_loss(q: Array, costs: Array) -> Array:
    return costs[0] + costs[1] * (q + q**2) - (10 - 5 * (jnp.sum(q) + q) / q.size)


@_family
def _cournot(key: Array, n: int, dtype: Any) -> Instance:
    """Strongly monotone and nonlinear: Cournot's market, posed as by Murphy, Sherali and Soyster.

    Here the price is linear in the mean output, and each firm has a cubic cost and a capacity.
    """
    unit, growth, capacity = jax.random.uniform(key, (3, n), dtype, 0.5, 2.0)
    costs = jnp.stack([3 * unit, growth])
    return Instance(VI(_marginal_loss, Box(0.0, capacity)), jnp.zeros(n, dtype), costs)


@_family
def _shared_game(key: Array, n: int, dtype: Any) -> Instance:
    """Strongly monotone and affine: Rosen's normalised equilibrium, with shared constraints.

    Each of n players has a quadratic cost, and draws on n / 4 scarce resources.
    """
    keys, rows = jax.random.split(key, 3), max(n // 4, 1)
    use = jax.random.uniform(keys[0], (rows, n), dtype) / n**0.5
    shared = LinearInequality(use, jnp.sum(use, axis=1) / 4)
    args = _monotone_matrix(keys[1], n, dtype), -jax.random.uniform(keys[2], (n,), dtype, 1.0, 2.0)
    return Instance(VI(_affine, NonNegative(), constraints=[shared]), jnp.zeros(n, dtype), args)


@_family
def _cone(key: Array, n: int, dtype: Any) -> Instance:
    """Strongly monotone and affine: Fukushima, Luo and Tseng's second-order cone complementarity.

    The matrix and the offset are random.
    """
    keys, n = jax.random.split(key), max(n, 2)
    args = _monotone_matrix(keys[0], n, dtype), jax.random.normal(keys[1], (n,), dtype)
    return Instance(VI(_affine, SecondOrderCone()), jnp.zeros(n, dtype).at[0].set(1), args)


def _repelling_rotation(u: Array, args: tuple[Array, Array, Array]) -> Array:
    speed, repulsion, centre = args
    x, y = u - centre
    return jnp.stack([speed * y - repulsion * x, -speed * x - repulsion * y])


@_family
def _weak_minty(key: Array, n: int, dtype: Any) -> Instance:
    """Not monotone, with a weak Minty solution as Diakonikolas, Daskalakis and Jordan define it.

    It is n / 2 of Pethick and others' games a x y - b (x² - y²) / 2, with a in [1, 1.5] and b in
    [0.02, 0.1], about a random centre. So <G(u), u - centre> >= -0.1 |G(u)|², and G has no Minty
    solution. `args` is (a, b, centre).
    """
    keys, size = jax.random.split(key), max(n // 2, 1)
    speed, repulsion = jax.random.uniform(keys[0], (2, size), dtype)
    args = 1 + speed / 2, 0.02 + 0.08 * repulsion, jax.random.normal(keys[1], (2, size), dtype)
    return Instance(VI(_repelling_rotation), jnp.zeros((2, size), dtype), args)
