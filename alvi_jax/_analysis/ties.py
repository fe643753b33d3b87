"""The derivative of one side at a kink, where JAX takes the mean of the two.

Each tie goes to the piece that grows fastest along one fixed direction, as in Nesterov's
lexicographic derivative. Ties then agree with each other: max(u, 0) + min(u, 0) has slope 1 at 0.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._common.numerics import probe
from .._jax.programs import apply, equations, is_inexact, is_real, jit_body
from .reverse_only import ViaReverse
from .structure import has_forward_mode
from .tangent_flow import Flow, nodes


def _pick(x: Array, y: Array, first: Array) -> Array:
    return jnp.where((x > y) | ((x == y) & first) | jnp.isnan(x), x, y)


@jax.custom_jvp
def _larger(x: Array, y: Array) -> Array:
    return _pick(x, y, jnp.zeros((), bool))


@_larger.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Not linear: the tangents are the direction, and the true derivative is that of the value."""
    (x, y), (dx, dy) = primals, tangents
    return _pick(x, y, dx > dy), jnp.where((x > y) | ((x == y) & (dx > dy)), dx, dy)


@jax.custom_jvp
def _order(x: Array, y: Array) -> Array:
    """The sign of x - y, where a tie goes by the direction."""
    return jnp.where(x == y, 0, jnp.sign(x - y))


@_order.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    tie = jnp.where(jnp.abs(dx - dy) > 0, jnp.sign(dx - dy), 0)
    return jnp.where(x == y, tie, jnp.sign(x - y)), jnp.zeros_like(dx - dy)


_COMPARISONS = {"eq": lambda x, y: _order(x, y) == 0, "gt": lambda x, y: _order(x, y) > 0}


def _largest(larger: Any, x: Array, axes: tuple[int, ...]) -> Array:
    rest = [axis for axis in range(x.ndim) if axis not in axes]
    x = x.transpose(*axes, *rest).reshape(-1, *(x.shape[axis] for axis in rest))
    while len(x) > 1:
        half = (len(x) + 1) // 2
        x = larger(x[:half], x[-half:])
    return x[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scattered(eqn: Any, old: Array, indices: Array, new: Array) -> Array:
    return apply(eqn, [old, indices, new])[0]


@_scattered.defjvp
def _(eqn: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The pieces that lose, by value and then by direction, are taken out."""
    (old, indices, new), worst = primals, -jnp.inf if "max" in eqn.primitive.name else jnp.inf

    def scatter(pair: Any) -> Array:
        return apply(eqn, [pair[0], indices, pair[1]])[0]

    def winners(pair: Any, by: Any) -> Any:
        value, pullback = jax.vjp(scatter, jax.lax.stop_gradient(by))
        shares = pullback(jnp.ones_like(value))[0]
        return jax.tree.map(lambda share, x: jnp.where(share != 0, x, worst), shares, pair)

    direction = winners(tangents[::2], by=(old, new))
    return scatter(winners((old, new), by=direction)), scatter(direction)


def _replacement(eqn: Any, larger: Any, means_only: bool) -> Callable[..., Array] | None:
    """The equation in terms of `larger`, if it has a kink."""
    name, params = eqn.primitive.name, eqn.params

    def smaller(x: Array, y: Array) -> Array:
        return -larger(-x, -y)

    if means_only and name in ("abs", "custom_jvp_call"):
        return None
    if name == "custom_jvp_call":  # such as ReLU, whose rule takes a side of its own
        body = params["call_jaxpr"]
        names = {inner.primitive.name for inner in equations(body) if jit_body(inner) is None}
        if len(eqn.outvars) > 1 or names - {"convert_element_type"} not in (
            {"max"},
            {"max", "min"},
        ):
            return None
        jaxpr = _with_ties_broken(body.jaxpr, body.jaxpr.invars, False, larger) or body.jaxpr
        return lambda *operands: _run(jaxpr, body.consts, *operands)[0]
    if name in ("scatter-max", "scatter-min") and larger is _larger:
        return functools.partial(_scattered, eqn)
    choose = smaller if name.endswith("min") else larger
    if name in ("reduce_max", "reduce_min"):
        return lambda x: _largest(choose, x, params["axes"])
    if name in ("cummax", "cummin"):
        return lambda x: jax.lax.associative_scan(choose, x, params["reverse"], params["axis"])
    return {
        "max": larger,
        "min": smaller,
        "abs": lambda x: larger(-x, x),
        "clamp": lambda low, x, high: smaller(larger(x, low), high),
    }.get(name)


def _run(jaxpr: Any, constants: Any, *inputs: Any) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)  # pyright: ignore[reportAttributeAccessIssue]


def _with_ties_broken(jaxpr: Any, moving: list[Any], means_only: bool, larger: Any) -> Any:
    """None if no kink depends on the `moving` inputs."""
    flow, changes = Flow(jaxpr), {}
    maker = flow.primitive

    varying = flow.after(
        nodes((), moving), lambda node: is_inexact(node[1]) and maker(node) != "stop_gradient"
    )
    uses = defaultdict(set)  # the primitives that each set of operands goes to
    for node, eqn in flow.makers.items():
        uses[frozenset(nodes(node[0], eqn.invars))].add(maker(node))
    for node, eqn in flow.makers.items():
        operands = nodes(node[0], eqn.invars)
        if varying.isdisjoint(operands) or not (is_real(eqn.invars[0]) and eqn.invars[0].aval.size):
            continue
        fn = _replacement(eqn, larger, means_only) if node in varying else None
        # A gradient inside the function finds the larger piece by comparing it with the maximum,
        # or from JAX 0.12 with the other piece.
        used = uses[frozenset(operands)]
        with_maximum = maker(node) == "eq" and {"max", "min"} & {*map(maker, operands)}
        with_other = {"eq", "gt"} <= used and {"max", "min"} & used
        if larger is _larger and (with_maximum or with_other):
            fn = _COMPARISONS.get(maker(node), fn)
        if fn is not None:
            call = jax.make_jaxpr(jax.jit(fn))(*(var.aval for var in eqn.invars)).eqns[0]
            changes[node] = call.replace(invars=eqn.invars, outvars=eqn.outvars)
    return flow.rewritten(changes) if changes else None


def one_sided(
    fn: Any, x: Array, moving: list[int], means_only: bool = False
) -> Callable[[Any], Any] | None:
    """A map from `fn`, with any leaves, to its twin with the derivative of one side at each kink.
    None if it has no kink. With `means_only`, `abs` and ReLU keep the side that JAX gives them.

    `fn` is a pytree. The direction is that of a growing x, and of the leaves numbered in `moving`.
    """
    if isinstance(fn, ViaReverse):
        twin = one_sided(fn.fn, x, moving, means_only)
        return twin and (lambda fn: ViaReverse(twin(fn.fn)))
    leaves, treedef = jax.tree.flatten(fn)
    traced = jax.make_jaxpr(lambda *inputs: treedef.unflatten(inputs[:-1])(inputs[-1]))(*leaves, x)
    moving = [*(index for index in moving if index < len(leaves)), len(leaves)]
    inputs = [traced.jaxpr.invars[index] for index in moving]
    broken = functools.partial(_with_ties_broken, traced.jaxpr, inputs, means_only)
    if (jaxpr := broken(_larger)) is None:
        return None

    @jax.jit
    def directed(fn: Any, x: Array) -> Array:
        inputs = [*jax.tree.leaves(fn), x]

        def value(varied: dict[int, Array]) -> Array:
            return _run(jaxpr, traced.consts, *(varied.get(i, v) for i, v in enumerate(inputs)))[0]

        varied = {i: inputs[i] for i in moving}
        direction = {i: abs(probe(v.ravel(), i)).reshape(v.shape) for i, v in varied.items()}
        return jax.jvp(value, (varied,), (direction,))[0]

    if has_forward_mode(functools.partial(directed, fn), x):
        return functools.partial(Partial, directed)
    # Without second derivatives there is no direction to follow, and the second operand wins.
    fixed = broken(lambda x, y: _pick(x, y, jnp.zeros((), bool)))
    return lambda fn: Partial(
        lambda v, x: _run(fixed, traced.consts, *v, x)[0], jax.tree.leaves(fn)
    )
