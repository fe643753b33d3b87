"""The cone above a norm, which states a constraint that has kinks."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.stop_gradients import as_constant
from .._common.checks import require
from .._common.numerics import eps_of
from .._common.roots import falling_root
from .._common.trees import as_floats
from .._jax.control import select
from ._base import AbstractSet, AbstractTerm, fill_like
from ._custom import Set


def _pair(u: Any) -> Any:
    if not isinstance(u, tuple | list) or len(u) != 2 or np.ndim(u[0]) != 0:
        raise ValueError(
            "`Epigraph` holds pairs (t, z) in which t is one number, got "
            f"{jax.tree.map(np.shape, u)}."
        )
    return u


class Epigraph(Set):
    """The pairs (t, z) of a number and a pytree with h(z) <= t, for a norm h that may have kinks.

    `InCone(lambda u, args: (radius, D @ u), Epigraph(L1()))` is the constraint |D u|₁ <= radius.
    Its multiplier is a pair too, whose first part is the price of the bound.

    Args:
        norm: h, from `alvi.regularizers`. It must satisfy h(c z) = c h(z) for c >= 0, as `L1` with
            no `center` and `GroupL2` do. A `Prox` needs its `value=`.
    """

    norm: Any
    is_cone: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.norm, AbstractTerm) or isinstance(self.norm, AbstractSet):
            raise TypeError(f"`norm` must come from `alvi.regularizers`, got {self.norm!r}.")
        center = getattr(self.norm, "center", 0.0)
        require("norm", center, lambda a: a == 0, "centred at zero; subtract the centre from z")

    def _traced(self, u: Any) -> Any:
        return eqx.tree_at(lambda cone: cone.norm, self, self.norm._traced(_pair(u)[1]))

    def project(self, u: Any) -> Any:
        """The nearest pair. It is (t + λ, the prox of λh at z), for the least λ >= 0 that fits."""
        t, z = as_floats(_pair(u))
        norm = self.norm._bind(z)

        def shrunk(length: Array) -> Any:
            return norm._prox(z, fill_like(z, length), None)

        def excess(length: Array) -> Array:
            return jnp.asarray(norm.value(shrunk(length)), t.dtype) - t - length

        def trial(length: Array) -> tuple[Array, Array, Array]:
            return jax.lax.stop_gradient(excess(length)), eps_of(t) * (abs(fixed) + length), length

        fixed, outside = jax.lax.stop_gradient((t, jnp.asarray(norm.value(z), t.dtype) - t))
        length = falling_root(trial, (outside, jnp.zeros_like(t)), outside)[0]
        length = jnp.where(outside > 0, as_constant(length), 1.0)
        # A Newton update outside the loop carries the derivatives.
        value, slope = jax.jvp(excess, (length,), (jnp.ones_like(length),))
        length -= jnp.where(outside > 0, value / slope, 0.0)
        return type(u)(select(outside > 0, (t + length, shrunk(length)), (t, z)))
