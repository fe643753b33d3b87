"""Telling a multiple root, such as that of (u - c)³, from solutions that are not isolated.

Both have a singular system. Only the second may take its solution of least norm: the first moves
in a way that no first derivative of the operator shows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.structure import has_forward_mode
from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, probe
from .face import Face

_REACH = 0.1  # how far a null vector is followed, as a share of the entries that it moves
_LARGEST_CHANGE = 0.2  # a Newton step changes the slope at an m-fold root by the share 1 - 1 / m
_MARGIN = 10  # of the noise floor over the uncertainty of the scaled J
_HIGHEST_FLOOR = 1e-4


def stays_null(face: Face, null: Array) -> Array:
    """Whether a null vector of the system is still one some way along itself, as it is along a
    set of solutions. `null` is the null part of a probe; a solve's mere error passes."""
    if face.kkt.structure.affine:
        return jnp.ones((), bool)
    move = face.column * null
    images = jax.vmap(face.matvec)(jnp.stack([null, probe(null), probe(null, 1)]))
    parts = jnp.stack([move, move * face.w, null, images[0]])
    longest, size, top, _ = jnp.max(jnp.abs(parts), axis=1)
    length, missed = jnp.linalg.norm(parts[2:], axis=1)
    there = face.w + _REACH * jnp.maximum(divide(size, longest), 1.0) * divide(move, longest)
    allowed = by_precision(null, 1e-7, 1e-4) * top * (jnp.abs(images[1]) + jnp.abs(images[2]))
    unchanged = jnp.abs(face.matvec(null, face.slopes(there)) - images[0]) <= allowed
    return jnp.all(unchanged) | (length < by_precision(null, 1e-4, 0.01)) | (missed > 1e-3 * length)


def _newton_change(face: Face, residual: Array) -> tuple[Array, Array]:
    """What a further Newton step, estimated row by row, would do to each row of the system: as it
    is, and as a share of the row."""
    probes = jnp.stack([probe(face.w), probe(face.w, 1)])

    def slopes(w: Array) -> Array:
        return face.matvec(probes[0], face.slopes(w)) / probes[0]

    if face.kkt.structure.affine or not has_forward_mode(slopes, face.w):
        return jnp.zeros_like(residual), jnp.zeros_like(residual)
    one, other = jax.vmap(face.matvec)(probes) / probes
    # A row that reads only its own entry shows its size. Others have theirs from the scales.
    alone = jnp.abs(one - other) <= 1e-4 * jnp.abs(one)
    inverse = jnp.where(alone, divide(1.0, one), float(face.is_scaled))
    change = jax.jvp(slopes, (face.w,), (face.column * inverse * face.row * residual,))[1]
    return change, inverse * change


def noise_floor(face: Face) -> tuple[Array, Array]:
    """The size below which a singular value may come from rounding or from the error of the point,
    and whether the system is regular only because the point is a little off a multiple root."""
    kkt, w = face.kkt, face.w
    rounding = jnp.asarray(eps_of(w) * (20 + w.size**0.5), w.dtype)
    if kkt.structure.affine and (face.is_diagonal or face.mu is not None):
        return rounding, jnp.zeros((), bool)
    image = kkt.prox(face.z, face.step, face.mu)
    # Far from the origin, a force that matters may be too small to move the point.
    residual = jnp.where(image == face.z, face.point.field, divide(w - image, face.step))
    errors = jnp.stack([divide(w - image, kkt.pool(jnp.abs(w))), *_newton_change(face, residual)])
    error, change, share = jax.vmap(max_norm)(finite_or(errors))
    floor = jnp.clip(_MARGIN * jnp.maximum(error, change), max=_HIGHEST_FLOOR)
    return jnp.maximum(rounding, floor if face.mu is None else 0.0), share > _LARGEST_CHANGE
