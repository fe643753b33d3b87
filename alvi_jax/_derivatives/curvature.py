"""The second-order test of each player's own problem, at a solution of a game."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or
from .._jax.control import run_if
from .._jax.lapack import serial
from .._linalg.jacobian import Linear, materialize
from .._model.kkt import KKT
from .._model.players import Players
from .face import Face, linearized
from .methods import is_dense

# Pairs of constants hold the value for float64, then that for float32.
_FLAT = 1e-8, 1e-4  # a scaled curvature this far below zero may be the error of the point
_DEPENDENT = 1e-9, 1e-5  # the singular value below which unit normals are dependent
_PENALTY = 1e5, 1e2  # its rounding stays below a flat curvature
_PLAYERS_AT_ONCE = 32


def _blocks(linear: Linear, entries: np.ndarray, like: Array) -> Array:
    """Each player's block of a map that does not couple players."""
    place = np.zeros(like.size + 1, np.int32)
    place[entries] = np.arange(entries.shape[1])
    seeds = jnp.arange(entries.shape[1], dtype=jnp.int32)[:, None] == place[None, :-1]
    return _by_player(jax.vmap(linear)(seeds.astype(like.dtype)), entries)


def _by_player(rows: Array, entries: np.ndarray) -> Array:
    """Each player's columns of a matrix. Padding reads a column of zeros."""
    return jnp.moveaxis(jnp.pad(rows, ((0, 0), (0, 1)))[:, entries], 1, 0)


def _hessians(kkt: KKT, players: Players, w: Array) -> Array:
    """That of each player's Lagrangian, in its own strategy."""
    (x, p), layout, gradients = kkt.split(w), kkt.primal.layout, players.own_gradients
    entries = players.entries(layout)
    if gradients is not None and kkt.structure.affine_constraints:  # in time linear in the players
        own = linearized(lambda new: layout.flatten(gradients(kkt.value(new), kkt.value(x))), x)
        return _blocks(own, entries, x)
    product = linearized(lambda x: kkt.force(x, p), x)

    def block(own: Array) -> Array:
        images = jax.vmap(product)(jax.nn.one_hot(own, kkt.n, dtype=x.dtype))
        return jnp.where(own[None] >= 0, images[:, own], 0.0)

    batch = min(_PLAYERS_AT_ONCE, len(entries))
    return jax.lax.map(block, jnp.asarray(entries, jnp.int32), batch_size=batch)


def _is_semidefinite(matrices: Array) -> Array:
    shift = by_precision(matrices, *_FLAT) * jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return jnp.all(jnp.isfinite(serial(jnp.linalg.cholesky, matrices + shift[None])), axis=(1, 2))


def _is_convex(hessians: Array) -> Array:
    diagonal = jnp.diagonal(hessians, axis1=1, axis2=2)
    unit = divide(1.0, jnp.sqrt(jnp.abs(diagonal)))
    hollow = (diagonal[:, :, None] == 0) & (hessians != 0)
    scaled = unit[:, :, None] * hessians * unit[:, None, :]
    return _is_semidefinite(scaled) & ~jnp.any(hollow, axis=(1, 2))


def convex_players(kkt: KKT, players: Players, w: Array) -> Array:
    """Those whose Lagrangian curves upwards in every direction, which is cheap and sufficient."""
    return _is_convex(_hessians(kkt, players, w))


def minimising_players(kkt: KKT, players: Players, w: Array) -> Array:
    """Those whose Lagrangian curves upwards along the face that their active constraints leave."""
    hessians = _hessians(kkt, players, w)
    convex, entries = _is_convex(hessians), players.entries(kkt.primal.layout)

    def on_face(convex: Array) -> Array:
        face = Face(kkt, w, [], None, is_dense(kkt), widest=True).scaled()
        return convex | _is_semidefinite_along(*_reduced(face, entries, hessians))

    return run_if(~jnp.all(convex), on_face, convex)


def _reduced(face: Face, entries: np.ndarray, hessians: Array) -> tuple[Array, Array | None]:
    """The scaled Hessians on the set's face, with its own curvature added, and the unit normals of
    the constraints that bind.

    A set's projection has a derivative P, which is 0 across the face and 1 along a flat one. In
    between, the face has the curvature 1 / P - 1. For a multiplier that is P / (1 - P).
    """
    kkt, x, p = face.kkt, face.point.x, face.point.p
    x_unit, p_unit = kkt.split(jnp.sqrt(face.row * face.column))
    units = _by_player(x_unit[None], entries)
    reduced = units.mT * hessians * units
    normals = p_unit[:, None] * materialize(kkt.linearize(x)[1], p).T if kkt.m else None
    if face.is_diagonal:  # then P is 0 or 1, and the scales are 0 where it is
        return reduced, None if normals is None else _unit(_by_player(normals, entries) * units)
    slopes = _blocks(lambda v: face.project(jnp.append(v, 0 * p))[: kkt.n], entries, x)
    reduced = slopes.mT @ reduced @ slopes + slopes - slopes @ slopes
    if normals is None:
        return reduced, None

    def dual_slope(v: Array) -> Array:
        return face.project(jnp.append(0 * x, v))[kkt.n :]

    if kkt.dual.separable:
        shares = dual_slope(jnp.ones_like(p))
    else:
        shares, axes = serial(jnp.linalg.eigh, materialize(dual_slope, p))
        normals = axes.T @ normals
    normals, shares = _by_player(normals, entries), shares[None, :, None]
    normals, binding = (normals * units) @ slopes, shares > 1 - 100 * eps_of(x)
    reduced += normals.mT @ (jnp.where(binding, 0.0, divide(shares, 1 - shares)) * normals)
    return reduced, jnp.where(binding, _unit(normals), 0.0)


def _unit(normals: Array) -> Array:
    # A row that barely reads a player is only rounding there, and must not grow to unit length.
    lengths = jnp.linalg.norm(normals, axis=2, keepdims=True)
    return finite_or(normals / jnp.maximum(lengths, eps_of(normals) ** 0.25))


def _is_semidefinite_along(matrices: Array, normals: Array | None) -> Array:
    """On the null space of the normals. A penalty on them mostly shows that without an SVD."""
    if normals is None:
        return _is_semidefinite(matrices)

    def projected(passed: Array) -> Array:
        _, values, across = serial(lambda: jnp.linalg.svd(normals, full_matrices=False))
        across = jnp.where(values[:, :, None] > by_precision(values, *_DEPENDENT), across, 0.0)
        along = jnp.eye(matrices.shape[-1], dtype=values.dtype)[None] - across.mT @ across
        return passed | _is_semidefinite(along @ matrices @ along)

    passed = _is_semidefinite(matrices + by_precision(normals, *_PENALTY) * normals.mT @ normals)
    return run_if(~jnp.all(passed), projected, passed)
