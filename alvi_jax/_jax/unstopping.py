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

from .programs import equations
from .tangent_flow import Flow, nodes


def without_stops(jaxpr: Any) -> Any:
    """`jaxpr`, with derivatives let through wherever a value depends on its inputs."""
    if not any(eqn.primitive.name == "stop_gradient" for eqn in equations(jaxpr)):
        return jaxpr
    flow = Flow(jaxpr)
    varying = flow.after(nodes((), jaxpr.invars), lambda _: True)
    stops = varying & {v for v, eqn in flow.makers.items() if eqn.primitive.name == "stop_gradient"}
    stops &= flow.live(among=flow.after(stops, lambda _: True))
    return flow.rewritten({v: flow.makers[v].replace(primitive=primitives.copy_p) for v in stops})


@jax.custom_jvp
def as_constant(x: Array) -> Array:
    """Marks the result of a loop whose derivative comes from a later step, so that the stops which
    shield the loop are not stripped."""
    return x


as_constant.defjvp(lambda primals, _: (as_constant(*primals), jnp.zeros_like(*primals)))
