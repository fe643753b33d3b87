"""Telling a multiple root, such as that of (u - c)³, from solutions that are not isolated.

Both have a singular system. Only the second may take its solution of least norm: the first moves
in a way that no first derivative of the operator shows.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.structure import has_forward_mode
from .._common.numerics import by_precision, divide, finite_or, max_norm, norm, probe
from .face import Face, Linearization

_REACH = 0.1  # how far a null vector is followed, as a share of the size of the solution
_LARGEST_CHANGE = 0.2  # a Newton step changes the slope at an m-fold root by the share 1 - 1 / m


def _pushed(face: Face, y: Array, w: Array) -> Array:
    """The scaled system at `w`, on the face of the solution, times `y`."""
    return Linearization(face, face.kkt, face.w, slopes_at=w).matvec(y)


def stays_null(face: Face, null: Array) -> Array:
    """Whether a null vector of the system is still one some way along itself, as it is along a
    set of solutions. `null` is the null part of a probe; a solve's mere error passes."""
    if face.kkt.structure.affine:
        return jnp.ones((), bool)
    move = face.column * null
    there = face.w + divide(_REACH * jnp.maximum(max_norm(face.w), 1.0), max_norm(move)) * move
    here = Linearization(face, face.kkt, face.w).matvec
    image, *others = jax.vmap(here)(jnp.stack([null, probe(null), probe(null, 1)]))
    allowed = by_precision(null, 1e-7, 1e-4) * max_norm(null) * sum(map(jnp.abs, others))
    unchanged = jnp.abs(_pushed(face, null, there) - image) <= allowed
    is_noise = (norm(null) < by_precision(null, 1e-4, 0.01)) | (norm(image) > 1e-3 * norm(null))
    return jnp.all(unchanged) | is_noise


def is_near_multiple(face: Face) -> Array:
    """Whether the system is regular only because the point is a little off the root, in which case
    a further Newton step would change it much. The step is estimated row by row."""
    first, second = probe(face.w), probe(face.w, 1)
    slopes = functools.partial(_pushed, face, first)
    if not has_forward_mode(slopes, face.w):
        return jnp.zeros((), bool)
    one, other = slopes(face.w) / first, _pushed(face, second, face.w) / second
    # A row that reads only its own entry shows its size. Others have theirs from the scales.
    alone = jnp.abs(one - other) <= 1e-4 * jnp.abs(one)
    inverse = jnp.where(alone, divide(1.0, one), float(face.is_scaled))
    step = face.column * inverse * face.row * divide(face.residual, face.step)
    change = jax.jvp(slopes, (face.w,), (step,))[1]
    return max_norm(finite_or(inverse * change / first)) > _LARGEST_CHANGE
