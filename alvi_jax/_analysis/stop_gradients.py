"""Stripping `stop_gradient` of the unknown from a traced function.

A price-taking firm is often written as the gradient of a profit with a stopped price. Once that
gradient is traced the stop has done its work. Left in, it would make the Jacobian differ from the
slope of the operator's values, and so the implicit derivative wrong.

Who wrote a stop does not matter: one that cancels, as in softmax, does no harm by going. A stop
stays only if no tangent from it would reach the result, as with one that shields a solver's loop
when a derivative rule gives the slope.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import primitives

from .._jax.programs import equations
from .tangent_flow import Flow, Node, nodes


def _selector(flow: Flow, node: Node) -> Any:
    """What chooses the value of a variable, if that is a selection."""
    if flow.primitive(node) != "select_n":
        return None
    while True:
        node = nodes(node[0], flow.makers[node].invars)[0]  # pyright: ignore[reportAssignmentType]
        if flow.primitive(node) != "broadcast_in_dim":
            return node


def _is_unused(flow: Flow, stop: Node) -> bool:
    """A batched `cond` runs each branch on all lanes, and stops those whose result it will discard.
    That keeps their NaNs out of reverse mode."""
    gates = flow.targets[stop]
    if len(gates) != 1 or flow.primitive(test := _selector(flow, gates[0])) != "eq":
        return False
    index = nodes(test[0], flow.makers[test].invars)[0]
    branch = flow.after(gates, lambda node: index is None or _selector(flow, node) != index)
    return branch.isdisjoint(nodes((), flow.jaxpr.outvars))


def without_stops(jaxpr: Any) -> Any:
    """`jaxpr`, with derivatives let through wherever a value depends on its inputs."""
    if not any(eqn.primitive.name == "stop_gradient" for eqn in equations(jaxpr)):
        return jaxpr
    flow = Flow(jaxpr)
    varying = flow.after(nodes((), jaxpr.invars), lambda _: True)
    stops = {v for v in varying if flow.primitive(v) == "stop_gradient" and not _is_unused(flow, v)}
    stops &= flow.live(among=flow.after(stops, lambda _: True))
    return flow.rewritten({v: flow.makers[v].replace(primitive=primitives.copy_p) for v in stops})


@jax.custom_jvp
def as_constant(x: Array) -> Array:
    """Marks the result of a loop whose derivative comes from a later step, so that the stops which
    shield the loop are not stripped."""
    return x


as_constant.defjvp(lambda primals, _: (as_constant(*primals), jnp.zeros_like(*primals)))
