"""A dual active-set method for affine problems on polyhedra.

Every constraint, bound and simplex total is a row with two sides, which may be infinite or equal.
Eliminating x leaves a complementarity problem in the rows' multipliers, with matrix A H⁻¹ Aᵀ. As in
Goldfarb and Idnani's method, the most violated row joins the active set, and any multiplier that
reaches zero on the way leaves it. Each change is one rank-one update of a tableau.

A soft row's multiplier has two bounds, and its side says which it is at or heading for. A violated
row that cannot join shows a Farkas ray.

That ends for a symmetric positive definite H. For any other it is a guess, so callers check it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, max_norm, pick
from .._jax.control import in_any_lane
from .._jax.lapack import serial
from .._jax.one_kernel import as_one_kernel
from .._model.kkt import KKT, Point
from .._model.polyhedra import bounds, is_polyhedron, simplex_rows
from .jacobian import Jacobians, times
from .system import inverse_of

_MAX_ROWS = 500
_MAX_ROWS_WITH_BOUNDS = 256  # most bounds may be active, and each costs an exchange


def suits(kkt: KKT) -> bool:
    polyhedral = kkt.dual.separable and is_polyhedron(kkt.primal.term)
    return kkt.structure.affine and polyhedral and not kkt.structure.private


def applies(kkt: KKT) -> bool:
    """Whether the problem is also of a size at which this is the fastest method."""
    if not suits(kkt) or kkt.m > min(max(4 * kkt.n, 64), _MAX_ROWS):
        return False
    return kkt.m > 0 if kkt.primal.is_everything else kkt.m + kkt.n <= _MAX_ROWS_WITH_BOUNDS


def _has_bound_rows(kkt: KKT) -> bool:
    """Infinite bounds stand in where there would be no rows at all."""
    return not (kkt.primal.is_everything and kkt.m)


class _Rows(NamedTuple):
    """The rows as seen from a starting point. A row's level falls as the row's value rises."""

    floor: Array  # the least level; a multiplier is positive there
    ceiling: Array
    start: Array  # the multipliers
    noise: Array
    soft: Array | None  # these have a floor equal to their ceiling
    over_top: Any  # their start less their upper bound; `start` is less their lower one

    @property
    def equality(self) -> Array:
        return self.if_soft(lambda: False, self.floor == self.ceiling)

    def if_soft(self, value: Callable[[], Any], otherwise: Array) -> Array:
        return otherwise if self.soft is None else jnp.where(self.soft, value(), otherwise)

    def surplus(self, side: Array) -> Array:
        """The starting multipliers, less their values when inactive on that side."""
        return self.if_soft(lambda: jnp.where(side > 0, self.start, self.over_top), self.start)

    def nearer_bound(self, rise: Any) -> Array:
        return _sign(2 * rise + self.start + self.over_top <= 0, self.start)

    def target(self, side: Array) -> Array:
        return jnp.where(side > 0, self.floor, self.ceiling)


class _Tableau(NamedTuple):
    """Each row has one unknown: its multiplier if it is active, and its level if not."""

    slopes: Array  # row j: how the unknowns change with the other quantity of row j
    values: Array  # levels, and the rise of multipliers over the start, which keeps more digits
    side: Array  # 1 for a row that is or would be active at its floor, and -1 at its ceiling
    active: Array
    waiting: Array  # rows that start active, and have not been pivoted in yet
    row: Array  # the one being worked on, -1 at the end, or -2 - j if row j cannot join
    changes: Array

    def gaps(self, rows: _Rows) -> Array:
        """How far each unknown is above the value at which its row changes sets."""
        return self.values + jnp.where(
            self.active, rows.surplus(self.side), -rows.target(self.side)
        )


class _Update(NamedTuple):
    """An exchange clears one row and column of the slopes, and subtracts a matrix of rank one."""

    kept: Array  # 0 for that row, and 1 for the others
    gain: Array
    column: Array

    def applied(self, slopes: Array) -> Array:
        kept = self.kept[:, None] * self.kept[None, :]
        return kept * slopes - self.gain[:, None] * self.column[None, :]


class Pivoting(eqx.Module):
    """What depends on the matrices alone, and so is formed once for instances that share them."""

    inverse: Array  # H⁻¹
    rows: Array  # constraints, totals and bounds, scaled so that the coupling has a unit diagonal
    scale: Array
    slopes: Array  # the transpose of the coupling A H⁻¹ Aᵀ
    usable: Array  # whether H is far enough from singular
    monotone: Array  # whether H is positive definite, so that x is unique

    @classmethod
    def of(cls, kkt: KKT) -> "Pivoting":
        jacobian = Jacobians(kkt, hoist=True).constant()
        inverse, rows = inverse_of(jacobian.hessian), jacobian.rows
        if _has_bound_rows(kkt):
            rows = jnp.concatenate(
                [rows, simplex_rows(kkt.primal), jnp.eye(kkt.n, dtype=rows.dtype)]
            )
        # Skeel's condition number, which is blind to the units of G's rows.
        condition = jnp.max(jnp.abs(inverse) @ jnp.sum(jnp.abs(jacobian.hessian), axis=1))
        coupling = rows @ inverse @ rows.T
        scale = divide(1.0, jnp.abs(jnp.diag(coupling)) ** 0.5, 1.0)
        return cls(
            inverse=inverse,
            rows=scale[:, None] * rows,
            scale=scale,
            slopes=scale[:, None] * coupling.T * scale[None, :],
            usable=condition < by_precision(inverse, 1e11, 1e5),
            monotone=jnp.all(jnp.isfinite(serial(jnp.linalg.cholesky, jacobian.hessian))),
        )

    def _seen_from(self, kkt: KKT, point: Point) -> tuple[Array, Array, Array, Array]:
        """The rows' floors, ceilings and multipliers, unscaled, and the force that those leave."""
        x, force = point.x, point.force
        up, down = (kkt.dual.prox(jnp.full_like(point.p, side)) != 0 for side in (1, -1))
        if any(kkt.structure.soft_rows):
            up, down = (side | kkt.rows_of(kkt.structure.soft_rows) for side in (up, down))
        parts = [
            (jnp.where(up, point.theta, -jnp.inf), jnp.where(down, point.theta, jnp.inf), point.p)
        ]
        if _has_bound_rows(kkt):
            totals, (lower, upper) = jnp.asarray(simplex_rows(kkt.primal)), bounds(kkt.primal, x)
            prices = -divide(totals @ (x * force), totals @ x) if len(totals) else x[:0]
            force += prices @ totals
            held = jnp.where(force > 0, x <= lower, x >= upper)
            parts += [
                (0 * prices, 0 * prices, prices),
                (x - upper, x - lower, jnp.where(held, -force, 0)),
            ]
            force = jnp.where(held, 0.0, force)
        floor, ceiling, start = map(jnp.concatenate, zip(*parts, strict=True))
        return floor, ceiling, start, force

    def solve(
        self, kkt: KKT, point: Point, max_changes: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """x and p, the changes to the active set of `point`, whether the method ended, and a guess
        at a Farkas ray, which is zero if it met none.

        It solves for the move from `point`, so a second call refines the result of the first.
        """
        floor, ceiling, start, force = self._seen_from(kkt, point)
        move = times(self.inverse, force)
        levels = self.rows @ move
        terms = jnp.abs(self.rows) @ (jnp.abs(point.x) + jnp.abs(move))
        soft, least, most = _soft_bounds(kkt, start)
        rows = _Rows(
            floor=self.scale * floor,
            ceiling=self.scale * ceiling,
            start=(start if soft is None else start - least) / self.scale,
            noise=eps_of(move) * terms,
            soft=soft,
            over_top=None if soft is None else (start - most) / self.scale,
        )
        waiting = rows.equality | rows.if_soft(lambda: (least < start) & (start < most), start != 0)
        side = jnp.where(waiting, _sign(start >= 0, start), _nearer(rows, levels))
        first = _Tableau(
            slopes=self.slopes,
            values=levels,
            side=rows.if_soft(lambda: rows.nearer_bound(0.0), side),
            active=jnp.zeros(levels.shape, bool),
            waiting=waiting,
            row=jnp.zeros((), jnp.int32),
            changes=jnp.zeros((), jnp.int32),
        )
        limit = jnp.minimum(max_changes, (4 if soft is None else 8) * levels.size + 10)
        end, blocked = as_one_kernel(lambda: _exchanges(first, rows, self.usable, limit))
        rise = jnp.where(end.active, end.values, -rows.surplus(end.side))
        x = point.x - move - self._response(rise)
        resting = 0.0 if soft is None else jnp.where(end.side > 0, least, most)
        p = jnp.where(end.active, start + self.scale * rise, resting)[: kkt.m] if kkt.m else point.p
        if not kkt.primal.is_everything:  # put held entries exactly on their bounds
            x += jnp.where(end.active, end.side, 0.0)[-kkt.n :] * (max_norm(x) + max_norm(point.x))
        ray = self._ray(end, blocked)[: kkt.m] if kkt.m else point.p
        return kkt.domain.prox(x), kkt.dual.prox(p), end.changes, self.usable & (end.row < 0), ray

    def _response(self, multipliers: Array) -> Array:
        """How far these multipliers push x back."""
        return times(self.inverse, times(self.rows.T, multipliers))

    def _ray(self, end: _Tableau, blocked: Array) -> Array:
        """The multipliers of the active rows that cancel the force of the `blocked` one."""

        def refine(_: Any, ray: Array) -> Array:
            levels = jnp.where(end.active, times(self.rows, self._response(ray)), 0.0)
            return ray - jnp.where(end.active, times(end.slopes.T, levels), 0.0)

        # The second pass removes the rounding that the exchanges have left in the tableau.
        ray = jax.lax.fori_loop(
            0, 2 * in_any_lane(jnp.any(blocked != 0)).astype(int), refine, blocked
        )
        return jnp.where(jnp.abs(ray) > _least_pivot(ray), self.scale * ray, 0.0)


def _soft_bounds(kkt: KKT, like: Array) -> tuple[Any, Any, Any]:
    """Which rows are soft, and the bounds on their multipliers. Other rows have zeros."""
    if not any(kkt.structure.soft_rows):
        return None, None, None
    soft, far = kkt.rows_of(kkt.structure.soft_rows), jnp.finfo(like.dtype).max
    ends = (jnp.where(soft, kkt.dual.prox(jnp.where(soft, end, 0)), 0.0) for end in (-far, far))
    return tuple(jnp.pad(part, (0, like.size - kkt.m)) for part in (soft, *ends))  # pyright: ignore[reportReturnType]


def _sign(positive: Array, like: Array) -> Array:
    return jnp.where(positive, 1, -1).astype(like.dtype)


def _nearer(rows: _Rows, levels: Array) -> Array:
    return _sign(levels - rows.floor <= rows.ceiling - levels, levels)


def _violations(tableau: _Tableau, rows: _Rows) -> Array:
    # Forgiving more with each change keeps rounding from cycling at a degenerate vertex.
    forgiven = rows.noise * (2 + 2 * tableau.changes).astype(rows.noise.dtype)
    return -tableau.side * tableau.gaps(rows) - forgiven


def _next_row(tableau: _Tableau, rows: _Rows) -> Array:
    violation = jnp.where(rows.equality, 0.0, _violations(tableau, rows))
    # Equalities come first, so that no inequality crowds one out. Then come the other starting
    # rows, and any negative multipliers that they bring, before a new row joins.
    top = float(jnp.finfo(violation.dtype).max)
    urgency = jnp.where(tableau.active & (violation > 0), top / 4, violation)
    urgency = jnp.where(tableau.waiting, jnp.where(rows.equality, top, top / 2), urgency)
    # The leading zero wins when nothing is violated.
    return jax.lax.argmax(jnp.append(jnp.zeros(1, violation.dtype), urgency), 0, jnp.int32) - 1


def _key(tableau: _Tableau, rows: _Rows) -> tuple[_Tableau, Array, Any]:
    """The row to exchange. As a joining row's multiplier grows, either its own slack or the
    multiplier of another row reaches zero first.

    Also returns the tableau with soft rows turned to the bound that they head for, and whether the
    joining row reaches its own other bound before any of that.
    """
    own = jnp.arange(rows.start.size, dtype=jnp.int32) == tableau.row
    rates = pick(tableau.slopes, tableau.row) * pick(tableau.side, tableau.row)
    joining, side = ~pick(tableau.active | tableau.waiting, tableau.row), tableau.side
    side = rows.if_soft(
        lambda: jnp.where(joining & tableau.active, _sign(rates < 0, rates), side), side
    )
    tableau = tableau._replace(side=side)
    speed = side * jnp.where(own, rates, jnp.where(tableau.active & ~rows.equality, -rates, 0))
    reaches = joining & (speed > _least_pivot(rates))
    never = jnp.where(own, jnp.finfo(rates.dtype).max, jnp.inf)
    lengths = jnp.where(reaches, -tableau.gaps(rows) / rates, never)
    if rows.soft is None:
        return tableau, jax.lax.argmin(lengths, 0, jnp.int32), None
    crosses = joining & pick(rows.soft & (rows.start - rows.over_top <= lengths.min()), tableau.row)
    return tableau, jnp.where(crosses, tableau.row, jax.lax.argmin(lengths, 0, jnp.int32)), crosses


def _exchanges(first: _Tableau, rows: _Rows, usable: Array, limit: Array) -> tuple[_Tableau, Array]:
    """The last tableau, and among zeros the side of a violated row that depends on active ones.
    That is the row that could not join, or else an equality that was left out."""

    # The slopes are updated one pass late. From carried vectors, XLA does that in place.
    def one(carry: tuple[_Tableau, _Update]) -> tuple[_Tableau, _Update]:
        tableau, update = carry
        return _exchange(tableau._replace(slopes=update.applied(tableau.slopes)), rows)

    zeros = jnp.zeros_like(first.values)
    first = first._replace(row=jnp.where(usable, _next_row(first, rows), -1))
    end, update = jax.lax.while_loop(
        lambda carry: (carry[0].row >= 0) & (carry[0].changes < limit),
        one,
        (first, _Update(1 + zeros, zeros, zeros)),
    )
    index = jnp.arange(zeros.size, dtype=jnp.int32)
    left_out = jnp.where(rows.equality & ~end.active, _violations(end, rows), 0.0)
    violations = jnp.where(index == -2 - end.row, jnp.inf, left_out)
    blocked = (index == jax.lax.argmax(violations, 0, jnp.int32)) & (violations > 0)
    return end._replace(slopes=update.applied(end.slopes)), jnp.where(blocked, end.side, 0.0)


def _exchange(old: _Tableau, rows: _Rows) -> tuple[_Tableau, _Update]:
    old, key, crosses = _key(old, rows)
    start = rows.surplus(old.side)
    is_key = jnp.arange(start.size, dtype=jnp.int32) == key
    column, across = pick(old.slopes, key), pick(old.slopes, key, axis=1)
    pivot, starting = pick(column, key), pick(old.waiting, key)
    # A starting row that depends on the others is left out, and its multiplier taken to zero.
    sound, unpivoted = jnp.abs(pivot) > _least_pivot(pivot), jnp.where(starting, start, 0.0)
    moves, side = sound | starting, old.side
    if crosses is not None:
        unpivoted = jnp.where(crosses, rows.surplus(-side) - start, unpivoted)
        sound, moves, side = (
            sound & ~crosses,
            moves | crosses,
            jnp.where(is_key & crosses, -side, side),
        )
    change = -pick(jnp.where(sound, old.gaps(rows) / pivot, unpivoted), key)
    swapped = change + jnp.where(
        old.active, rows.target(old.side), jnp.where(old.waiting, 0, -start)
    )
    gain = jnp.where(sound, jnp.where(is_key, -1.0, across) / pivot, 0.0)
    update = _Update((~(is_key & sound)).astype(gain.dtype), gain, jnp.where(is_key, 1.0, column))
    values = jnp.where(is_key & sound, swapped, old.values + change * column)
    active, waiting = old.active ^ (is_key & sound), old.waiting & ~is_key
    new = _Tableau(
        slopes=old.slopes,
        values=values,
        side=rows.if_soft(
            lambda: jnp.where(active, rows.nearer_bound(values), side),
            jnp.where(active | waiting, side, _nearer(rows, values)),
        ),
        active=active,
        waiting=waiting,
        row=old.row,
        changes=jnp.where(starting, old.changes, old.changes + 1),
    )
    row = jnp.where(key == old.row, _next_row(new, rows), old.row)
    # A violated row that cannot join is infeasible, or violated by rounding alone.
    return new._replace(row=jnp.where(moves, row, -2 - old.row)), update


def _least_pivot(like: Array) -> float:
    return by_precision(like, 1e-11, 1e-5)
