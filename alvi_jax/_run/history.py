"""Recording a run of unknown length in a fixed buffer."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice, require_count
from .._common.trees import as_pytree_function, stop_gradient
from .._jax.control import replace, run_if, select
from .._jax.exporting import make_exportable
from .._model.kkt import KKT, Point
from .._model.tracing import TracedVI
from .solution import History


class Recorder(eqx.Module):
    """Keeps every `stride`-th step. When the buffer fills, it drops every other entry."""

    residuals: Array
    evals: Array
    stride: Array

    @classmethod
    def create(cls, length: int, dtype: Any) -> "Recorder":
        slots = 2 * length
        return cls(jnp.zeros(slots, dtype), jnp.zeros(slots, jnp.int32), jnp.ones((), jnp.int32))

    def record(self, step: Array, residual: Array, evals: Array) -> "Recorder":
        slots = self.residuals.size
        if slots == 0:
            return self
        thinned = Recorder(
            jnp.tile(self.residuals[::2], 2), jnp.tile(self.evals[::2], 2), 2 * self.stride
        )
        kept = select(step >= slots * self.stride, thinned, self)
        slot = jnp.where(step % kept.stride == 0, step // kept.stride, slots)
        return Recorder(
            kept.residuals.at[slot].set(residual, mode="drop"),
            kept.evals.at[slot].set(evals, mode="drop"),
            kept.stride,
        )

    def hold(self, first: Array, stop: Array, residual: Array, evals: Array) -> "Recorder":
        """Record steps `first` to `stop`, exclusive, over which the point did not move."""
        if self.residuals.size == 0:
            return self
        return jax.lax.fori_loop(first, stop, lambda i, old: old.record(i, residual, evals), self)

    def finish(self, step: Array, residual: Array, evals: Array) -> History:
        length = self.residuals.size // 2
        if length == 0:
            return History(self.evals, self.residuals, self.evals)
        last = (step + self.stride - 1) // self.stride
        index = jnp.arange(length, dtype=jnp.int32)
        spacing = jnp.maximum(last.astype(jnp.float32) / max(length - 1, 1), 1.0)
        slot = jnp.round(index.astype(jnp.float32) * spacing).astype(jnp.int32)
        final = (slot >= last) | (index == length - 1)
        return History(
            jnp.where(final, step, slot * self.stride),
            jnp.where(final, residual, self.residuals[slot]),
            jnp.where(final, evals, self.evals[slot]),
        )


class MetricHistory(History):
    """A history with `metrics`: the results of a user's metric, stacked along a first axis."""

    metrics: Any


make_exportable(MetricHistory(None, None, None, None))  # pyright: ignore[reportArgumentType]


class Recording(eqx.Module):
    """A value for `history=` that records at fixed steps, from the start to `max_steps`.

    Entries beyond the end of a run repeat its last step. None of them has a derivative.

    Args:
        length: How many entries to record.
        spacing: `"log"` records steps 0 and 1, and then ever fewer. `"linear"` spaces them evenly.
        metric: A function `metric(u, args)` that returns a pytree of arrays. It runs only at the
            recorded steps, and its results are `history.metrics`.
    """

    length: int = eqx.field(static=True)
    spacing: str = eqx.field(static=True)
    metric: Callable[[Any, Any], Any] | None

    def __init__(
        self, length: int = 50, spacing: str = "log", metric: Callable[..., Any] | None = None
    ) -> None:
        require_count("length", length, 3)
        require_choice("spacing", spacing, ("log", "linear"))
        self.length, self.spacing = int(length), spacing
        self.metric = None if metric is None else as_pytree_function("metric", metric)

    def _start(self, kkt: KKT, point: Point, max_steps: Array) -> MetricHistory:
        index, last = jnp.arange(self.length, dtype=jnp.float32), max_steps.astype(jnp.float32)
        steps = index * last / (self.length - 1)
        if self.spacing == "log":
            steps = jnp.where(index > 0, last ** ((index - 1) / (self.length - 2)), 0.0)
        steps = jnp.maximum(jnp.round(steps), index).astype(jnp.int32).at[-1].max(max_steps)
        shapes = jax.eval_shape(lambda: self._entry(kkt, point, max_steps))
        entries = jax.tree.map(lambda x: jnp.zeros((self.length, *x.shape), x.dtype), shapes)
        return MetricHistory(steps, *entries)

    def _entry(self, kkt: KKT, point: Point, evals: Array) -> tuple[Array, Array, Any]:
        metric, kkt, point = stop_gradient((self.metric, kkt, point))
        metrics = None if metric is None else metric(kkt.value(point.x), None)
        return kkt.residual(point), evals, jax.tree.map(jnp.asarray, metrics)

    def _record(
        self, log: Any, kkt: KKT, point: Point, evals: Array, first: Array, stop: Array | None
    ) -> MetricHistory:
        """`point` is that of steps `first` to `stop`, exclusive. With None, the run ends there."""
        due = (log.steps >= first) & (True if stop is None else log.steps < stop)

        def put(old: Array, new: Array) -> Array:
            return jnp.where(due.reshape(-1, *[1] * new.ndim), new[None], old)

        def write(entries: Any) -> Any:
            return jax.tree.map(put, entries, self._entry(kkt, point, evals))

        entries = run_if(jnp.any(due), write, (log.residuals, log.operator_evals, log.metrics))
        return MetricHistory(jnp.minimum(log.steps, first) if stop is None else log.steps, *entries)


def trace_metric(options: Any, problem: TracedVI, args: Any) -> Any:
    """A pytree of options, in which the metric of a `Recording` is traced and holds `args`."""

    def trace(node: Any) -> Any:
        if not isinstance(node, Recording) or node.metric is None:
            return node
        return replace(node, metric=problem.trace("metric", node.metric, args))

    return jax.tree.map(trace, options, is_leaf=lambda node: isinstance(node, Recording))
