"""Link times, and the link costs that drivers or a planner equalise over routes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._analysis.structure import has_forward_mode
from .._common.checks import is_concrete
from .._common.numerics import divide
from .._jax.compiling import compiled
from .._jax.control import replace
from .._jax.programs import Closed
from .._jax.tracing import Traced

HostCosts = Callable[[np.ndarray], np.ndarray]  # from link flows, both in NumPy

_SLOPE_SPAN = 1e-3  # of a link's flow: wide enough that a difference of costs is not rounding
_CHUNK = 128  # columns of a Jacobian that are held dense at once


class Delay(eqx.Module):
    """The link times of the Bureau of Public Roads."""

    free_flow_time: Any
    capacity: Any
    b: Any
    power: Any

    def __call__(self, flows: Array) -> Array:
        own = self if flows.dtype == np.float64 else self.in_single_range()
        base, capacity, b, power = (jnp.asarray(x, flows.dtype) for x in jax.tree.leaves(own))
        ratio = divide(flows, capacity)
        loaded = (ratio > 0) & (power != 0)
        # On an empty link the value and the slope are written out: a power below 1 has no slope.
        empty = jnp.where(power == 0, 1.0, jnp.where(power == 1, ratio, 0.0))
        return base * (1 + b * jnp.where(loaded, jnp.where(loaded, ratio, 1.0) ** power, empty))

    def added_time(self) -> HostCosts:
        """What flow adds to the free-flow time, in NumPy, which needs no compilation."""
        weight = self.free_flow_time * self.b
        capacity = np.where(weight > 0, self.capacity, np.inf)
        if np.all((power := self.power)[weight > 0] == 4):  # the usual one, and far cheaper so
            return lambda flows: weight * np.square(np.square(flows / capacity))
        return lambda flows: weight * (flows / capacity) ** power

    def in_single_range(self) -> "Delay":
        """Fold a tiny b into the capacity. Published networks pair b = 1e-70 with capacity 1."""
        if not is_concrete((self.b, self.power)):
            return self
        tiny = (self.b > 0) & (self.b < 1e-6) & (self.power >= 1)
        stretch = np.where(tiny, self.b, 1.0) ** (-1 / np.maximum(self.power, 1.0))
        return replace(self, capacity=self.capacity * stretch, b=np.where(tiny, 1.0, self.b))

    def marginal(self) -> "Delay":
        """The derivative of flow × time has the same form, so it needs no new compilation."""
        return replace(self, b=self.b * (1 + self.power))


class UserTimes(eqx.Module):
    """A user's `fn(flows, args)`, as a function of the flows."""

    fn: Callable[[Array, Any], Any]
    args: Any

    def __call__(self, flows: Array) -> Array:
        def match(leaf: Any) -> Any:
            return jnp.asarray(leaf, flows.dtype) if eqx.is_inexact_array(leaf) else leaf

        fn, args = jax.tree.map(match, (self.fn, self.args))
        times = jnp.asarray(fn(flows, args), flows.dtype)
        if times.shape != flows.shape:
            raise ValueError(
                f"`link_times` must return one time for each link, shape {flows.shape}, "
                f"got shape {times.shape}."
            )
        return times

    def exposed(self, flows: Array) -> Callable[[Array], Array]:
        """The same function, in which every value under differentiation is a leaf."""
        hides_tracers = not is_concrete(without_derivatives(self)(flows))
        return Closed(self, flows) if hides_tracers else self


class Marginal(eqx.Module):
    """The gradient of total travel time."""

    times: Callable[[Array], Array]

    def __call__(self, flows: Array) -> Array:
        return jax.grad(lambda v: v @ self.times(v))(flows)


class Costs(eqx.Module):
    """What each link costs in the comparison of routes."""

    times: Callable[[Array], Array]
    tolls: Any

    @classmethod
    def create(cls, times: Callable[[Array], Array], tolls: Any, objective: str) -> "Costs":
        if objective == "user":
            return cls(times, tolls)
        marginal = times.marginal() if isinstance(times, Delay) else Marginal(times)
        return cls(marginal, np.zeros(tolls.shape))

    def __call__(self, flows: Array) -> Array:
        return self.times(flows) + jnp.asarray(self.tolls, flows.dtype)


_apply = compiled(lambda fn, flows: fn(flows))


def evaluate(fn: Callable[[Array], Any], flows: Any) -> Any:
    """`fn(flows)` as one program, where each of its operations would be compiled apart."""
    return _apply(Traced(fn, (flows,)), flows)


def on_host(fn: Callable[[Array], Array]) -> HostCosts:
    """Times or costs that hold no tracers, as a function of NumPy's arrays."""
    if isinstance(fn, Delay):
        added, base = fn.added_time(), fn.free_flow_time
        return lambda flows: base + added(flows)
    if isinstance(fn, Costs):
        times, tolls = on_host(fn.times), fn.tolls
        return lambda flows: times(flows) + tolls

    @functools.cache  # traced and moved once, and not in each of the many calls
    def prepared(size: int) -> Traced:
        return jax.device_put(Traced(fn, (np.zeros(size),)))

    return lambda flows: np.asarray(_apply(prepared(flows.size), flows))


def link_slopes(costs: HostCosts, flows: np.ndarray, link_costs: np.ndarray) -> np.ndarray:
    """Roughly how fast each cost moves with the flows. Uneven steps keep terms from cancelling."""
    span = _SLOPE_SPAN * (flows + _SLOPE_SPAN * flows.mean())
    weights = 0.5 + 0.5 * (np.arange(flows.size) * np.sqrt(2) % 1)
    changes = [costs(flows + w * span) - link_costs for w in (weights, 1.5 - weights)]
    slopes = np.maximum(*np.abs(changes)) / span
    return np.where(np.isfinite(slopes), slopes, 0.0)


@compiled
def _products(fn: Callable[[Array], Array], flows: Array, links: Array, forward: bool) -> Array:
    """The columns of the Jacobian for these links, or else their rows."""
    units = jax.nn.one_hot(links, flows.size, dtype=flows.dtype)
    if forward:
        return jax.vmap(lambda unit: jax.jvp(fn, (flows,), (unit,))[1])(units)
    return jax.vmap(jax.vjp(fn, flows)[1])(units)[0]


def jacobian(times: Callable[[Array], Array], flows: np.ndarray, links: np.ndarray) -> Any:
    """The sparse Jacobian among `links`, which are loaded or constant. It is zero elsewhere."""
    if isinstance(times, Delay):
        slopes = times.power * times.added_time()(flows) / np.where(flows > 0, flows, np.inf)
        block = sparse.diags_array(slopes[links])
    else:
        forward, size = has_forward_mode(times, jnp.asarray(flows)), min(flows.size, _CHUNK)
        times, parts = Traced(times, (flows,)), [sparse.csr_array((0, links.size))]
        for start in range(0, links.size, size):
            chunk = links[start : start + size]
            products = np.asarray(_products(times, flows, np.resize(chunk, size), forward))
            parts.append(sparse.csr_array(products[: chunk.size, links]))
        block = sparse.vstack(parts).T if forward else sparse.vstack(parts)
    entries: Any = sparse.coo_array(block)
    places = links[entries.row], links[entries.col]
    return sparse.csr_array((entries.data, places), shape=(flows.size, flows.size))


def without_derivatives(tree: Any) -> Any:
    """The values under `grad` or `jvp`. Other leaves are left alone, so they keep their dtype."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)
