"""The KKT map with the slopes of one piece at each kink."""

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.ties import one_sided
from .._common.numerics import eps_of, probe
from .._jax.control import replace
from .._model.kkt import KKT


class Sides:
    """Called on `kkt`, or on a copy with other leaves, it returns that map.

    A constraint's slope sets its multiplier, so there only means are replaced: where JAX already
    takes a side, the solve has taken that one.
    """

    def __init__(self, kkt: KKT, x: Array, moving: list[int], means_only: bool = False) -> None:
        """`moving` numbers the leaves of `kkt` that have tangents."""
        first = len(jax.tree.leaves(kkt.operator))
        self._operator = one_sided(kkt.operator, x, moving, means_only)
        own = [index - first for index in moving if index >= first]
        self._theta = one_sided(kkt.theta, x, own, True) if kkt.m else None

    def __call__(self, kkt: KKT) -> KKT:
        if self._operator is not None:
            kkt = replace(kkt, operator=self._operator(kkt.operator))
        return kkt if self._theta is None else replace(kkt, theta=self._theta(kkt.theta))

    def is_cornered(self, kkt: KKT, w: Array, active: Array) -> Array:
        """Whether a free entry rests in a corner of a constraint, as where max(u) <= t binds two.
        The pieces then share one multiplier, and no single piece has the solution."""
        if self._theta is None or kkt.structure.affine_constraints:
            return jnp.zeros((), bool)
        x, p = kkt.split(w)
        mean, side = kkt.linearize(x)[1], self(kkt).linearize(x)[1]
        terms = jnp.abs(mean(p)) + jnp.abs(mean(probe(p) * p))
        return jnp.any((jnp.abs(side(p) - mean(p)) > eps_of(w) ** 0.5 * terms) & ~active[: kkt.n])
