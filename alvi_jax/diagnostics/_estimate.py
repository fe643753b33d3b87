"""The likely error of a solution: how far Newton's corrections move it, plus |J⁻¹| times the
rounding of each row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.rounding import Perturbation, Perturbed
from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, probe
from .._common.trees import stop_gradient
from .._derivatives.face import Face
from .._derivatives.methods import Solves, is_dense
from .._entry.answers import bind_answer, require_derivative, traced_answer
from .._jax.compiling import compiled
from .._jax.lapack import serial
from .._model.kkt import KKT
from .._model.problem import VI
from .._run import solution as codes
from .._run.solution import Solution
from .._solvers.base import count
from .._solvers.parts.lifted import user_rows

_LARGEST_INVERSE = 500  # variables and multipliers; beyond this, probes stand for the inverse
_PROBES = 4
_MAGNIFIED = 64  # roundings, so that a sample of them is not itself lost in rounding
_CORRECTIONS = 8
_SLOWEST = 0.9  # corrections that shrink by less than this lead to no solution
_MARGIN = 2.0
_NULL = 1e-6, 1e-3  # an entry of a unit null vector that is no rounding; float64 and float32


def error_estimate(problem: VI, sol: Solution, args: Any = None) -> Any:
    """The likely error of each entry of `sol.value`, in that entry's units. It is not a proof.

    It is large or infinite where the solution is not isolated, or where there is none nearby. The
    call works under `jit` and `vmap`, and is matrix-free for large problems.

    Args:
        problem: The `VI`.
        sol: The `Solution` of one instance.
        args: As in `solve`.
    """
    problem = traced_answer(problem, sol, args)
    return _error_estimate(problem, sol.value, sol.multipliers, codes.status_code(sol.status))


class _Walk(NamedTuple):
    w: Array
    move: Array  # the size of the last correction
    earlier: Array  # and of the one before
    noise: Array  # the error that rounding leaves
    steps: Array

    @property
    def unsettled(self) -> Array:
        return self.move > self.noise


@compiled
def _error_estimate(problem: VI, value: Any, multipliers: Any, code: Array) -> Any:
    kkt, start = bind_answer(*stop_gradient((problem, value, multipliers)))
    require_derivative(kkt, "error_estimate")
    usable, n = codes.is_differentiable(code), kkt.n

    def correct(walk: _Walk) -> _Walk:
        move, noise = _correction(kkt, walk.w)
        x, p = kkt.split(walk.w + move)
        w = jnp.append(kkt.domain.prox(x), jnp.where(user_rows(kkt), kkt.dual.prox(p), p))
        return _Walk(w, jnp.abs(move[:n]), walk.move, noise[:n], walk.steps + 1)

    def going(walk: _Walk) -> Array:
        # The first may move only the multipliers, and so change the face.
        return usable & (walk.steps < _CORRECTIONS) & (jnp.any(walk.unsettled) | (walk.steps < 2))

    zeros = jnp.zeros_like(start[:n])
    walk = jax.lax.while_loop(going, correct, _Walk(start, zeros, zeros, zeros, count(0)))
    # Corrections shrink only geometrically at a multiple root, and not at all as a force fades.
    moved = jnp.abs(walk.w - start)[:n]
    weights = jnp.where(walk.unsettled, divide(1.0, moved + walk.move), 0.0)
    rate = divide(max_norm(weights * walk.move), max_norm(weights * walk.earlier), 1.0)
    tail = jnp.where(rate < _SLOWEST, walk.move * rate / (1 - rate), jnp.inf)
    error = _MARGIN * (moved + jnp.where(walk.unsettled, tail, 0.0)) + walk.noise
    return kkt.value(jnp.where(usable, finite_or(error, jnp.inf), jnp.inf))


def _rounding(face: Face) -> Array:
    """How much rounding may change each row of F."""
    kkt, point, eps = face.kkt, face.point, eps_of(face.w)
    fn = Perturbed(lambda x, p: kkt.evaluate(x, p).field, point.x, point.p)
    size = jnp.asarray(_MAGNIFIED * eps, face.w.dtype)

    def sample(seed: Array) -> Array:
        dx, dp = kkt.split(jnp.where(face.active, 0.0, size * probe(face.w, seed) * face.w))
        by = Perturbation(size, jnp.full_like(size, jnp.inf), 0 * size, seed)
        return jnp.abs(fn((kkt.domain.perturbed(point.x, dx), point.p + dp), by) - fn.value)

    changes = finite_or(jax.lax.map(sample, jnp.arange(_PROBES, dtype=jnp.int32)))
    return jnp.max(changes, axis=0) / _MAGNIFIED + eps * jnp.abs(jnp.append(point.g, point.theta))


def _correction(kkt: KKT, w: Array) -> tuple[Array, Array]:
    """Newton's step on the active face, and how far rounding could move each entry."""
    small = w.size <= _LARGEST_INVERSE
    face = Face(kkt, w, [], None, small or is_dense(kkt), widest=True).scaled()
    z, eps = w - face.step * face.point.field, eps_of(w)
    image = kkt.prox(z, face.step)
    shift, free = jnp.where(face.active, image - w, 0.0), image == z
    # Far from the origin, a force that matters may be too small to move the point.
    force = jnp.where(free, face.point.field, (w - image) / face.step)
    noise = _rounding(face) + jnp.where(free, 0.0, eps * kkt.pool(jnp.abs(w)) / face.step)
    force, noise, pushed = (
        jnp.where(face.active, 0.0, face.row * v) for v in (force, noise, face.product(shift))
    )
    y, spread = (_by_inverse if small else _by_probes)(face, -force - face.project(pushed), noise)
    spread = jnp.where(face.active, 0.0, face.column * spread)
    return shift + face.column * y, spread + eps * kkt.pool(jnp.abs(w))


def _cutoff(b: Array) -> float:
    return eps_of(b) * (2 + b.size**0.5)


def _by_inverse(face: Face, b: Array, noise: Array) -> tuple[Array, Array]:
    """Dependent constraints leave only their multipliers in doubt, so each entry is judged by its
    own part in the null space."""
    matrix = face.matrix()
    left, values, right = serial(jnp.linalg.svd, finite_or(matrix))
    null = values <= _cutoff(b) * values[0]
    inverse = (right.T * divide(1.0, jnp.where(null, 0.0, values))[None]) @ left.T
    loose = jnp.linalg.norm(jnp.where(null[:, None], right, 0.0), axis=0) > by_precision(b, *_NULL)
    unmet = max_norm(jnp.where(null, b @ left, 0.0)) > 0.5 * max_norm(b) + 100 * max_norm(noise)
    lost = loose | unmet | ~jnp.all(jnp.isfinite(matrix))
    return inverse @ b, jnp.where(lost, jnp.inf, jnp.abs(inverse) @ noise)


def _by_probes(face: Face, b: Array, noise: Array) -> tuple[Array, Array]:
    """A generic force, which a singular system cannot balance, comes last."""
    generic = jnp.where(face.active | (jnp.arange(b.size) >= face.kkt.n), 0.0, probe(b))
    solves = Solves(face, False, jnp.asarray(_cutoff(b), b.dtype), generic)

    def solve(side: Array) -> tuple[Array, Array]:
        size = max_norm(side)
        y, accurate = solves.solve(None, size > 0, divide(side, size))
        return jnp.where(size > 0, size * y, 0.0), accurate | (size == 0)

    sides = [b, *(noise * probe(b, seed + 1) for seed in range(_PROBES)), generic]
    found, accurate = jax.lax.map(solve, jnp.stack(sides))
    spread = 2 * _MARGIN * jnp.max(jnp.abs(found[1:-1]), axis=0)
    return found[0], jnp.where(accurate[-1], spread, jnp.inf)
