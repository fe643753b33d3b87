"""The iteration z ← update(z), with Anderson's acceleration once plain steps prove slow.

It needs only values of `update`. Under `vmap` all instances share each evaluation, and none
depends on the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, where
from .._jax.control import in_any_lane
from .._jax.workarounds import pieces

_SLOW = 0.8  # steps that leave less of the residual than this do not repay the cost of mixing
_SETBACK = 2.0  # a mixed point may have this many times the residual of the point before it
# Mixed points must also stay under this many first residuals over steps², so that they cannot keep
# a contraction from converging, as in Zhang, O'Donoghue and Boyd's safeguard.
_ENVELOPE = 1e6


class Limits(NamedTuple):
    """When the iteration ends."""

    rtol: Any  # on the norm of update(z) - z, relative to that of update(z), in each part
    max_steps: Any
    atol: Any = 0.0  # on the largest entry of update(z) - z
    parts: list[int] | None = None  # their lengths; the default is one part
    growth: Any = jnp.inf  # it fails if a plain step multiplies the residual by this
    patience: Any = jnp.inf  # or if this many steps, and half of all, find no better point
    checks_last: bool = True  # whether to evaluate the step that follows a fast convergence


class Run(NamedTuple):
    """The best point, and scalars that are stacked because each array in a loop costs a kernel."""

    best: Array
    scalars: Array

    @property
    def progress(self) -> "Progress":
        return Progress(*jnp.unstack(self.scalars))


class Progress(NamedTuple):
    ending: Any
    passed: Any  # 1 once a point has met the tolerance
    evals: Any
    least: Any  # the residual of the best point
    peak: Any  # and its largest entry
    best_at: Any
    last: Any  # the residual of the last accepted point
    extent: Any  # the size of the start and its image
    mixing: Any  # the share of its residual by which a step moves; zero while steps are plain


RUNNING, CONVERGED, OUT_OF_STEPS, FAILED = 0.0, 1.0, 2.0, 3.0


def _judged(limits: Limits, run: Run, z: Array, image: Array, mixed: Any) -> tuple[Run, Array]:
    """The run after one more evaluation, and whether its point is accepted."""
    old, parts = run.progress, limits.parts or [z.size]
    moves, images = ([p for p in pieces(v, parts) if p.size] for v in (image - z, image))
    peaks = jnp.stack([jnp.max(jnp.abs(move)) for move in moves])
    errors, sizes = (jnp.sqrt(jnp.stack([jnp.sum(p * p) for p in v])) for v in (moves, images))
    errors = jnp.maximum(errors, peaks)  # squares can underflow
    residual, size, peak = jnp.sum(errors), jnp.sum(sizes), jnp.max(peaks)
    extent, evals = where(old.evals == 0, size + residual, old.extent), old.evals + 1

    # Beside an iterate that runs away any residual looks small, so the start has a say too.
    near = residual + eps_of(z) * size <= jnp.sqrt(limits.rtol + eps_of(z)) * extent
    finite, running = jnp.isfinite(residual + size), old.ending == RUNNING
    passes = finite & ((jnp.all(errors <= limits.rtol * sizes) & near) | (peak < limits.atol))
    allowed = jnp.minimum(_SETBACK * old.last, _ENVELOPE * extent / evals**2)
    accepted = finite & where(mixed, residual <= allowed, residual / limits.growth <= old.last)
    lower = finite & (residual < old.least)
    better = running & where(old.passed > 0, passes & lower, passes | lower)
    best_at = where(better, evals, old.best_at)
    stalled = evals - best_at > jnp.maximum(limits.patience, best_at)
    ending = where(evals <= limits.max_steps, old.ending, OUT_OF_STEPS)
    ending = where((accepted | mixed) & ~stalled, ending, FAILED)
    turns_slow = (old.mixing == 0) & (residual > _SLOW * old.last)
    # While steps are fast one more gains much, so it is taken.
    fast = (
        passes
        & (ending == RUNNING)
        & (old.mixing == 0)
        & (evals > 1)
        & (residual > 0)
        & ~turns_slow
    )
    converged = (old.passed > 0) | (passes & ~fast if limits.checks_last else passes)
    new = Progress(
        ending=where(~converged, ending, CONVERGED),
        passed=passes.astype(z.dtype),
        evals=evals,
        least=where(better, residual, old.least),
        peak=where(better, peak, old.peak),
        best_at=best_at,
        last=where(accepted, residual, old.last),
        extent=extent,
        mixing=where(turns_slow, jnp.minimum(old.last / residual, 1.0), old.mixing),
    )
    scalars = where(running, jnp.stack(new), run.scalars)
    point = z if limits.checks_last else where(fast | (passes & (evals == 1)), image, z)
    return Run(where(better, point, run.best), scalars), accepted


def _least_squares(gram: Array, products: Array, valid: Array) -> Array:
    """Regularised normal equations in the `valid` unknowns, by elimination without LAPACK."""
    scale = where(valid, divide(1.0, jnp.sqrt(jnp.diag(gram))), 0.0)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    scaled = where(jnp.outer(valid, valid), jnp.outer(scale, scale) * gram, 0.0)
    side = where(valid, scale * products, 0.0)
    rows = jnp.column_stack([scaled + by_precision(gram, 1e-10, 1e-5) * identity, side])

    def eliminate(k: Array, rows: Array) -> Array:
        return rows - jnp.outer(rows[:, k] - identity[k], rows[k] / rows[k, k])

    return scale * jax.lax.fori_loop(0, len(gram), eliminate, rows)[:, -1]


class _History(NamedTuple):
    """Differences between successive accepted points, in a ring."""

    moves: Array
    targets: Array
    gram: Array  # of the moves
    valid: Array
    move: Array  # update(z) - z, at the last accepted point
    target: Array  # where a plain step from there leads
    primed: Array  # whether there is such a point
    slot: Array

    @classmethod
    def empty(cls, memory: int, like: Array) -> "_History":
        ring, zero = jnp.zeros((memory, like.size), like.dtype), jnp.zeros_like(like)
        gram, valid = jnp.zeros((memory, memory), like.dtype), jnp.zeros(memory, bool)
        return cls(ring, ring, gram, valid, zero, zero, jnp.array(False), jnp.int32(0))

    def mixed(self, z: Array, image: Array, accepted: Array, mixing: Array) -> tuple[Array, Any]:
        """The next point, and the history with this one in it."""
        target = where(mixing > 0, z + mixing * (image - z), image)
        move, target = where(accepted, image - z, self.move), where(accepted, target, self.target)
        moves = jax.lax.dynamic_update_index_in_dim(self.moves, move - self.move, self.slot, 0)
        targets = jax.lax.dynamic_update_index_in_dim(
            self.targets, target - self.target, self.slot, 0
        )
        row, products = jnp.unstack(jnp.stack([move - self.move, move]) @ moves.T)
        is_new = jnp.arange(len(row), dtype=jnp.int32) == self.slot
        gram = where(is_new[None], row[:, None], self.gram)
        gram = where(is_new[:, None], row[None], gram)
        valid = where(is_new, self.primed, self.valid) & accepted
        point = target - _least_squares(gram, products, valid) @ targets
        slot = (self.slot + 1) % len(row)
        return point, _History(moves, targets, gram, valid, move, target, mixing > 0, slot)


def iterate(update: Callable[[Array], Array], start: Array, memory: int, limits: Limits) -> Run:
    """Mixes the last `memory` steps. A plain step replaces a mixed point that is a setback."""

    def step(carry: tuple[Run, Array, _History]) -> tuple[Run, Array, _History]:
        run, z, history = carry
        image = update(z)
        run, accepted = _judged(limits, run, z, image, jnp.any(history.valid))
        running, mixing = run.progress.ending == RUNNING, run.progress.mixing

        def mix(_: Any, old: tuple[Array, _History]) -> tuple[Array, _History]:
            point, history = old[1].mixed(z, image, accepted, mixing)
            return where(running, point, z), history

        new = where(running, image, z), history
        if memory:  # a loop of one turn or none, since a `cond` would copy the history
            new = jax.lax.fori_loop(0, in_any_lane(running & (mixing > 0)).astype(int), mix, new)
        return run, new[0], new[1]

    first = Progress(RUNNING, 0, 0, jnp.inf, jnp.inf, 0, jnp.inf, 0, 0)
    return jax.lax.while_loop(
        lambda carry: in_any_lane(carry[0].progress.ending == RUNNING),
        step,
        (Run(start, jnp.array(first, start.dtype)), start, _History.empty(memory, start)),
    )[0]
