"""What the first-order methods of selection share: their step, constants and loop.

They act on w = (x, p), so constraints and regularizers enter through the lifted VI.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import all_finite, divide, finite_or, norm, probe, sizes, worst
from .._jax.control import replace, select
from .._linalg.estimates import sampled_lipschitz
from .._model.kkt import KKT
from .._run import solution as codes
from .._run.monitor import Test
from .._run.solution import Stats
from .._solvers.base import count
from .._solvers.parts.inner import subproblem
from .._solvers.parts.lifted import project
from .base import AbstractSelector, Found, Nodes, Search, Settings
from .bilevel import Bilevel
from .scales import length, measure_scales, positive_or

_SAMPLES = 8  # points near the start at which a Lipschitz constant is estimated
_MARGIN = 2**0.5  # for what sampling misses; on the paper's game it gives the paper's step


def given_or(value: Any, default: Array) -> Array:
    return default if value is None else jnp.asarray(value, default.dtype)


def _steepest_secant(fn: Callable[[Array], Array], w: Array) -> Array:
    """Power iteration on differences, for an operator that has no derivative to call."""
    value, reach = fn(w), 1e-3 * norm(sizes(w))

    def iterate(direction: Array, _: None) -> tuple[Array, Array]:
        change = finite_or(fn(w + reach * divide(direction, norm(direction))) - value)
        return change, norm(change) / reach

    return jnp.max(jax.lax.scan(iterate, probe(w), length=20)[1])


class Setup(eqx.Module):
    """A problem with its constants. Estimates that a method does not use are never computed."""

    bilevel: Bilevel
    w0: Array
    steps: Array  # K, as a float
    gamma: Array
    inner_lipschitz: Array
    outer_lipschitz: Array
    outer_rows: Array

    @classmethod
    def create(cls, bilevel: Bilevel, w0: Array, steps: Any, gamma: Any) -> "Setup":
        inner, x0 = bilevel.inner, w0[: bilevel.n]
        scales = measure_scales(bilevel, x0)

        def lipschitz(kkt: KKT, fn: Callable[[Array], Array], at: Array, default: Array) -> Array:
            if inner.structure.forward_mode:
                slope = sampled_lipschitz(kkt, fn, at, jax.random.key(0), _SAMPLES)
            else:
                slope = _steepest_secant(fn, at)
            # A constant operator has no slope, so its size over that of the point stands in.
            return positive_or(slope, positive_or(default, 1.0))

        joint = subproblem(inner, lambda w: inner.at(w).field, lifted=True)
        slope = lipschitz(joint, joint.operator, w0, scales.inner)
        return cls(
            bilevel=bilevel,
            w0=w0,
            steps=jnp.asarray(steps, w0.dtype),
            gamma=given_or(gamma, 1 / (2 * _MARGIN * slope)),
            inner_lipschitz=slope,
            outer_lipschitz=lipschitz(inner, bilevel.outer, x0, jnp.max(scales.outer)),
            outer_rows=scales.outer,
        )

    @property
    def first_eta(self) -> Array:
        """The paper's η₀ = 0.01 on its game, carried over to other units."""
        return 0.1 * self.inner_lipschitz / self.outer_lipschitz

    def outer(self, w: Array) -> Array:
        """H on the lifted space."""
        x, p = self.bilevel.inner.split(w)
        return jnp.concatenate([self.bilevel.outer(x), jnp.zeros_like(p)])

    def towards(self, target: Array) -> Callable[[Array], Array]:
        """The outer operator whose selection is the solution nearest to `target`."""
        return lambda w: jnp.where(jnp.arange(w.size) < self.bilevel.n, w - target, 0.0)

    def extragradient(
        self, w: Array, eta: Array, outer: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The trial point y and the next point x, for the operator F + η H."""
        inner = self.bilevel.inner

        def from_w(at: Array) -> Array:
            return inner.prox(w - self.gamma * (inner.at(at).field + eta * outer(at)), self.gamma)

        trial = from_w(w)
        return trial, from_w(trial)


class Mean(eqx.Module):
    """A running mean with geometric weights, kept as the ratio of their sum to the last one.

    The weights themselves overflow. The sum is compensated, as its late terms are below rounding.
    """

    value: Array
    lost: Array
    ratio: Array

    @classmethod
    def empty(cls, w: Array) -> "Mean":
        return cls(w, jnp.zeros_like(w), jnp.zeros((), w.dtype))

    def add(self, w: Array, decay: Any = 0.0) -> "Mean":
        """Add a point whose weight is 1 / (1 - decay) times that of the one before."""
        ratio = self.ratio + (1 - decay * self.ratio)
        change = (w - self.value) / ratio + self.lost
        value = self.value + change
        return Mean(value, change - (value - self.value), ratio)


class Iterate(eqx.Module):
    answer: Array
    eta: Array  # the present weight of H beside F
    evals: Array
    carry: Any


class AbstractIterative(AbstractSelector):
    """A method that takes exactly K steps, since its rules or its average depend on K."""

    gamma: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _begin(self, setup: Setup) -> tuple[Iterate, Callable[[Array, Iterate], Iterate]]:
        """The first iterate, and the map from k and one iterate to the next."""

    @property
    def _default_steps(self) -> int:
        return 100_000

    def _search(self, bilevel: Bilevel, w0: Array, settings: Settings) -> Search:
        inner, finite = bilevel.inner, all_finite(w0)
        w0 = project(inner, w0)
        setup = Setup.create(bilevel, w0, settings.max_steps, self.gamma)
        first, step = self._begin(setup)

        def judged(iterate: Iterate) -> Found:
            point = inner.at(iterate.answer)
            # Each entry's residual in the regularised problem, with a step that suits its row of H.
            step = inner.primal.pool(1 / (iterate.eta * setup.outer_rows))
            force = point.force + iterate.eta * bilevel.outer(point.x)
            return Found(
                w=iterate.answer,
                residual=inner.residual(point),
                outer_residual=worst(inner.primal.residual(point.x, force, step)),
                inner_code=count(codes.RUNNING),
                certificate=jnp.zeros_like(point.p),
                nodes=Nodes(iterate.answer[None], iterate.eta[None], bilevel.pull(point.x)),
            )

        def advance(carry: tuple[Search, Iterate]) -> tuple[Search, Iterate]:
            search, old = carry
            new, k = step(search.rounds.astype(w0.dtype), old), search.rounds + 1
            finite = all_finite(new.answer)
            code = jnp.where(finite, search.code, codes.NONFINITE)
            search = replace(search, code=code, rounds=k, stats=Stats(k, new.evals + 1))
            new = select(finite, new, old)
            return replace(
                search, found=judged(new)
            ).recorded() if settings.history else search, new

        code = jnp.where(finite, codes.MAX_STEPS, codes.NONFINITE)
        search, last = jax.lax.while_loop(
            lambda c: (c[0].code == codes.MAX_STEPS) & (c[0].rounds < count(settings.max_steps)),
            advance,
            (Search.begin(judged(first), code, settings), first),
        )

        found, point = judged(last), inner.at(last.answer)
        test = Test(inner, settings.tolerance, point, found.residual)
        solved = test.of_last(point, count(1)).code == codes.CONVERGED
        failure = jnp.where(inner.primal.is_empty(), codes.INFEASIBLE, search.code)
        inner_code = jnp.where(solved & (failure == codes.MAX_STEPS), codes.CONVERGED, failure)
        scale = length(point.x)
        selected = found.outer_residual <= settings.outer_tolerance(scale) * scale
        code = jnp.where(selected, inner_code, failure)
        return replace(search, found=replace(found, inner_code=inner_code), code=code)
