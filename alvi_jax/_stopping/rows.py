"""Each row's relative error, for each kind of set: the force that its set does not absorb, over
the size of the row's own terms.

Everything here works on the pytrees of one term. `terms` is positive.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, finite_or, probe, safe_norm, tiny_of
from .._model.blocks import Conjugate, L1OnBox
from ..regularizers import L1
from ..sets import Ball, Halfspace, PSDCone, Simplex
from ..sets._base import AbstractTerm, fill_like
from ..sets._box import AbstractBox, Everything
from ..sets._composite import AbstractOpaque, by_member
from ..sets._second_order import AbstractSymmetricCone

_map = jax.tree.map
_OPAQUE_LEVELS = 5  # step lengths at which a user's own projection is tried


def rounding_weight(like: Any) -> float:
    """How much a term counts if it can only add rounding. At the default tolerance, that allows
    it 450 units in the last place in float64, and 3 in float32."""
    return by_precision(like, 1e-4, 0.04)


def resolution(like: Any) -> float:
    """How much an entry's own size counts where its origin is arbitrary. At the default tolerance,
    that allows it 45 units in the last place in float64, and 20 in float32."""
    return by_precision(like, 1e-5, 0.25)


def shake_length(like: Any) -> float:
    """The relative move over which slopes are measured."""
    return by_precision(like, 1e-5, 2e-4)


def _coupling_weight(like: Any) -> float:
    """How much the largest row of a coupled set counts in the others, whose projection it blurs."""
    return by_precision(like, 1e-3, 0.3)


def _sizes(term: AbstractTerm, x: Any, weight: Callable[[Array], float]) -> Any:
    """|x|, plus `weight` times whatever else the projection rounds it against."""
    size = _map(jnp.abs, x)
    if isinstance(term, Ball):
        return doubt(term, x)
    if isinstance(term.term if isinstance(term, Conjugate) else term, PSDCone | Simplex):
        return _map(lambda own, other: own + weight(own) * other, size, term._pool(size))
    return size


@by_member
def reach(term: AbstractTerm, x: Any) -> Any:
    """How large each entry counts when it is shaken."""
    size = _sizes(term, x, rounding_weight)
    if isinstance(term, Simplex):  # no entry may reach zero, where a logarithm is infinite
        return _map(lambda size, x: jnp.minimum(size, 0.5 * x / shake_length(x)), size, x)
    return size


@by_member
def doubt(term: AbstractTerm, x: Any) -> Any:
    """The same, for a move that nothing limits. Only a set with no origin of its own needs less."""
    if term._separable:
        return _map(lambda x: resolution(x) * jnp.abs(x), x)
    if isinstance(term, Ball):
        return _map(lambda x, c: jnp.abs(x - c) + _coarse(x) * jnp.abs(c), x, term._center(x))
    if isinstance(term, Halfspace | AbstractOpaque):
        return _map(lambda x: _coarse(x) * jnp.abs(x), x)
    return reach(term, x)


def _coarse(like: Array) -> float:
    """`resolution`, after a projection has rounded."""
    return min(10 * resolution(like), 1.0)


@by_member
def nudged(term: AbstractTerm, x: Any, move: Any) -> Any:
    """A point of the set near x + move. On a simplex, zeros stay zero."""
    moved = _map(jnp.add, x, move)
    if not isinstance(term, Simplex):
        return term._prox(moved, fill_like(x, 1), None)

    def rescaled(x: Array, moved: Array) -> Array:
        before, after = (jnp.sum(v, axis=-1, keepdims=True) for v in (x, moved))
        return jnp.where(after > 0, moved * divide(before, after), x)

    return _map(rescaled, x, moved)


def _box_error(x: Array, share: Array, lower: Array, upper: Array) -> Array:
    size = resolution(x) * jnp.abs(x) + tiny_of(x)
    return jnp.abs(jnp.clip(share, (x - upper) / size, (x - lower) / size))


def _l1_share(x: Array, force: Array, terms: Array, weight: Array, center: Array) -> Array:
    offset = (x - center) / (resolution(x) * jnp.abs(x) + tiny_of(x))
    return jnp.clip(offset, (force - weight) / terms, (force + weight) / terms)


def _dearness_and_share(x: Array, force: Array, terms: Array) -> tuple[Array, Array]:
    """On a simplex, an entry must be as cheap as the one that is most surely cheap, or empty."""
    surely = force + by_precision(x, 1e-9, 1e-5) * terms
    cheapest = surely == jnp.min(surely, axis=-1, keepdims=True)
    price, blur = (
        jnp.min(jnp.where(cheapest, v, jnp.inf), axis=-1, keepdims=True) for v in (force, terms)
    )
    share = divide(x, jnp.sum(x, axis=-1, keepdims=True))
    return jnp.maximum(force - price, 0.0) / (terms + blur), share


def _simplex_error(x: Array, force: Array, terms: Array) -> Array:
    return jnp.minimum(*_dearness_and_share(x, force, terms))


def _without_traces(x: Array, force: Array, terms: Array) -> Array:
    """Smoothing leaves traces in entries that should be empty, masked ones among them."""
    return jnp.where(jnp.greater(*_dearness_and_share(x, force, terms)), 0.0, x)


def _halfspace_error(x: Array, force: Array, terms: Array, normal: Array, offset: Array) -> Array:
    """The face has one multiplier, which the row that knows it best supplies."""
    grip = jnp.abs(normal) / terms
    surest = grip == jnp.max(grip, axis=-1, keepdims=True)
    price, blur = (
        jnp.max(jnp.where(surest, divide(v, by), 0.0), axis=-1, keepdims=True)
        for v, by in ((-force, normal), (terms, jnp.abs(normal)))
    )
    slack = offset[..., None] - jnp.sum(normal * x, axis=-1, keepdims=True)
    gap = slack / (_coarse(x) * jnp.sum(jnp.abs(normal * x), axis=-1, keepdims=True) + tiny_of(x))
    on_face = jnp.abs(force + price * normal) / (terms + blur * jnp.abs(normal))
    inside = jnp.maximum(jnp.abs(force) / terms, -gap)
    on_face = jnp.maximum(on_face, jnp.abs(gap))
    better = jnp.max(on_face, axis=-1, keepdims=True) < jnp.max(inside, axis=-1, keepdims=True)
    return jnp.where(better, on_face, inside)


def _short(size: Array) -> Array:
    """A size that is not zero. At zero any short step shows the face."""
    return jnp.where(size > 0, size, tiny_of(size) ** 0.25)


def _support_terms(term: AbstractTerm, x: Any, terms: Any) -> Any:
    """The largest terms of each group, among its nonzero entries if it has any."""
    if isinstance(term, Ball):
        x = _map(jnp.subtract, x, term._center(x))
    inside = term._pool(_map(lambda x, t: jnp.where(x != 0, t, 0.0), x, terms))
    return _map(lambda inside, t: jnp.where(inside > 0, inside, t), inside, term._pool(terms))


def _ratio(size: Array, terms: Array) -> Array:
    limit = tiny_of(size) ** -0.9
    return jnp.clip(_short(size) / terms, 1 / limit, limit)


@by_member
def face_steps(term: AbstractTerm, x: Any, terms: Any) -> Any:
    """Steps at which a force as large as `terms` moves an entry by its own size."""
    if isinstance(term, Halfspace):
        normal = _map(jnp.abs, term._parameters(x)[0])
        size, terms = (
            _map(lambda n, v: jnp.sum(n * jnp.abs(v), -1, keepdims=True) + 0 * n, normal, v)
            for v in (x, terms)
        )
        return _map(_ratio, size, terms)
    if isinstance(term, L1 | L1OnBox):  # the step must not bury x under the threshold
        weight = (term if isinstance(term, L1) else term.regularizer)._parameters(x)[0]
        terms = _map(lambda t, w: t + rounding_weight(t) * finite_or(w), terms, weight)
    size = term._pool(_sizes(term, x, lambda _: 1.0))
    return _map(_ratio, size, _support_terms(term, x, terms))


@by_member
def derivative_steps(term: AbstractTerm, x: Any, force: Any, terms: Any, slopes: Any) -> Any:
    """`face_steps` for a solution. The origin has no size to go by, yet a set that passes through
    it shows its curvature only to a step of some length: there the `slopes` give the step."""
    if isinstance(term, Simplex):
        x = _map(_without_traces, x, force, terms)
    steps = face_steps(term, x, terms)
    if is_flat_at_origin(term):
        return steps

    def chosen(step: Array, size: Array, slope: Array, force: Array) -> Array:
        stiffness = jnp.where(slope > 0, slope, force)
        return jnp.where(size > 0, step, _ratio(jnp.ones_like(step), stiffness))

    sizes = _sizes(term, x, lambda _: 1.0), slopes, _map(jnp.abs, force)
    return _map(chosen, steps, *map(term._pool, sizes))


def is_flat_at_origin(term: AbstractTerm) -> bool:
    """Whether any short step shows the term's face at the origin."""
    return term._separable or isinstance(term, AbstractSymmetricCone | Halfspace | Simplex)


@by_member
def weighted_steps(term: AbstractTerm, x: Any, steps: Any, shape: Any) -> Any:
    """For a halfspace, steps in proportion to `shape` that cross its face as far as `steps` do."""
    if not isinstance(term, Halfspace):
        return steps

    def weighted(x: Array, normal: Array, step: Array, shape: Array) -> Array:
        old, new = (safe_norm(normal * jnp.sqrt(v)) for v in (step, shape))
        away = jnp.any(normal * x != 0, axis=-1, keepdims=True)  # else any length shows the face
        return shape * jnp.where(away, divide(old, new, 1.0), 1.0) ** 2

    return _map(weighted, x, term._parameters(x)[0], steps, shape)


def _coupled_error(term: AbstractTerm, x: Any, force: Any, terms: Any) -> Any:
    loads = _map(lambda t, f: t + jnp.abs(f), terms, force)
    step, largest = face_steps(term, x, loads), _support_terms(term, x, loads)
    z = _map(lambda x, step, f: x - step * f, x, step, force)

    def error(x: Array, f: Array, t: Array, step: Array, top: Array, z: Array, to: Array) -> Array:
        pooled = jnp.abs(x - to) / step / (jnp.minimum(t, top) + _coupling_weight(x) * top)
        return jnp.where(to == z, jnp.abs(f) / t, pooled)

    return _map(error, x, force, terms, step, largest, z, term._prox(z, step, None))


def _opaque_error(term: AbstractTerm, x: Any, force: Any, terms: Any) -> Any:
    """Nothing says which entries a user's function couples, so that is measured: each entry is
    judged at about its own step, and forgiven only what shaking the others does to it."""
    leaves, treedef = jax.tree.flatten(x)
    ends = [sum(leaf.size for leaf in leaves[: i + 1]) for i in range(len(leaves) - 1)]

    def flat(tree: Any) -> Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    def tree(v: Array) -> Any:
        parts = zip(jnp.split(v, ends), leaves, strict=True)
        return treedef.unflatten([part.reshape(leaf.shape) for part, leaf in parts])

    at, force, terms = map(flat, (x, force, terms))
    loads, size, length = terms + jnp.abs(force), jnp.abs(at), shake_length(at)
    own = jnp.log(_ratio(size, loads))
    anywhere = jnp.any(size > 0)
    # At the origin a short step may be lost in the function's rounding, so long ones are tried too.
    low = jnp.where(anywhere, jnp.min(jnp.where(size > 0, own, jnp.inf)), jnp.min(own))
    high = jnp.where(anywhere, jnp.max(jnp.where(size > 0, own, -jnp.inf)), -jnp.log(loads.max()))

    def at_level(level: Array) -> Array:
        step = jnp.exp(level)
        z = at - step * force
        shake = length * (size + step * loads)
        shaken = jnp.stack([z, z + probe(at, 1) * shake, z + probe(at, 2) * shake])
        images = jax.lax.map(lambda z: flat(term._prox(tree(z), fill_like(x, step), None)), shaken)
        blur = jnp.max(jnp.abs(images[1:] - images[:1]), axis=0) / length
        allowed = jnp.minimum(step * terms, size) + _coupling_weight(at) * blur + tiny_of(at)
        return jnp.where(images[0] == z, jnp.abs(force) / terms, jnp.abs(at - images[0]) / allowed)

    levels = jnp.linspace(low, high, _OPAQUE_LEVELS)
    errors = jax.lax.map(at_level, levels)
    nearest = jnp.argmin(jnp.abs(levels[:, None] - own[None, :]), axis=0)
    chosen = jnp.take_along_axis(errors, nearest[None, :], axis=0)[0]
    return tree(jnp.where(size > 0, chosen, jnp.max(errors, axis=0)))


@by_member
def errors(term: AbstractTerm, x: Any, force: Any, terms: Any) -> Any:
    if isinstance(term, Everything):
        return _map(lambda force, terms: jnp.abs(force) / terms, force, terms)
    if isinstance(term, AbstractBox):
        return _map(_box_error, x, _map(jnp.divide, force, terms), *term._bounds(x))
    if isinstance(term, L1 | L1OnBox):
        l1, box = (term, Everything()) if isinstance(term, L1) else (term.regularizer, term.box)
        share = _map(_l1_share, x, force, terms, *l1._parameters(x))
        return _map(_box_error, x, share, *box._bounds(x))
    if isinstance(term, Simplex):
        return _map(_simplex_error, x, force, terms)
    if isinstance(term, Halfspace):
        return _map(_halfspace_error, x, force, terms, *term._parameters(x))
    opaque = isinstance(term.term if isinstance(term, Conjugate) else term, AbstractOpaque)
    return (_opaque_error if opaque else _coupled_error)(term, x, force, terms)
