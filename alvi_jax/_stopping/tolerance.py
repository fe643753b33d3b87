"""The stopping test."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import is_concrete, require_nonnegative
from .._common.numerics import by_precision

_POLISHED = (1e-13, 3e-6), (1e-14, 5e-7)  # after a direct solve and otherwise; float64 and float32


def default_rtol(like: Any) -> float:
    return by_precision(like, 1e-9, 1e-5)


class Tolerance(eqx.Module):
    """A point passes if its residual is at most `atol`, or its relative error at most `rtol`."""

    atol: Any
    rtol: Any  # None for the dtype's default
    relative: bool = eqx.field(static=True)

    @classmethod
    def create(cls, rtol: Any, atol: Any) -> "Tolerance":
        require_nonnegative("rtol", rtol)
        require_nonnegative("atol", atol)
        for name, value in (("rtol", rtol), ("atol", atol)):
            if np.ndim(value) != 0:
                raise ValueError(f"`{name}` must be a scalar, got shape {np.shape(value)}.")
        if rtol is None and atol is None:
            return cls(0.0, None, True)
        rtol, atol = (0.0 if t is None else float(t) if is_concrete(t) else t for t in (rtol, atol))
        return cls(atol, rtol, not (is_concrete(rtol) and rtol == 0))

    def threshold(self, like: Array) -> Any:
        """The relative error at which a row passes."""
        return default_rtol(like) if self.rtol is None else jnp.asarray(self.rtol, like.dtype)

    def accepts(self, residual: Array, error: Array) -> Array:
        """Whether a point may be called converged."""
        passed = residual <= jnp.asarray(self.atol, residual.dtype)
        if self.rtol is None:
            passed = error <= self.threshold(error)
        elif self.relative:  # a residual of zero alone may be a force that has underflowed
            passed = (passed & (self.atol > 0)) | (error <= self.threshold(error))
        return passed & (residual < jnp.inf)

    def satisfies(self, quality: Any, direct: Any = False) -> Array:
        """Whether to stop at once. By default a point is polished down to its rounding, or to what
        a `direct` solve leaves."""
        accepted = self.accepts(quality.residual, quality.error)
        if self.rtol is not None:
            return accepted
        enough = jnp.where(direct, *(by_precision(quality.error, *pair) for pair in _POLISHED))
        return accepted & (quality.excess <= enough.astype(quality.error.dtype))
