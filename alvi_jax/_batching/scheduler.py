"""Running a batch on one device, a chunk of lanes at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.trees import Layout
from .._jax.control import lane_by_lane, replace, with_batch_rule
from .._jax.platforms import platform
from .._model.kkt import KKT
from .._run.driver import Driver, Outcome, Run
from .._run.solution import CONVERGED
from .._solvers.base import ADAPT_EVERY
from .._solvers.chain import Chain
from .._solvers.direct import AbstractDirect
from .devices import pad_lanes

Builder = Callable[[list[Array]], tuple[KKT, Array, Array]]  # from one instance's arrays

_CACHE_BYTES = 2**20  # a core's L2 cache
_ACCELERATOR_BYTES = 2**31
_UNCHUNKED_BYTES = 2**23
_WIDEST_ON_CPU = 32
_WIDEST_WITH_SHARED_WEIGHTS = 256
_NARROWEST = 8  # below this, the selects of `vmap` cost more than its vectors save
_CHUNKS_PER_BLOCK = 64


def chunk_width(instance_bytes: int, batch: int, device: str) -> int:
    if device != "cpu":
        return max(min(_ACCELERATOR_BYTES // instance_bytes, batch), 1)
    width = min(_CACHE_BYTES // instance_bytes, _WIDEST_ON_CPU)
    return min(width, batch) if width >= _NARROWEST else 1


def default_width(driver: Driver, kkt: KKT, batched: list[Array], unchunked: int = 0) -> int:
    """Instances that go singly need chunks only to save memory, so not below `unchunked` bytes."""
    batch, driver = batched[0].shape[0], driver.prepared(kkt)
    traits, itemsize = driver.solver._traits(kkt), kkt.primal.layout.dtype.itemsize
    data = sum(leaf.size * leaf.dtype.itemsize for leaf in batched) // batch
    each = traits.footprint * itemsize + data
    if each * batch <= unchunked and _goes_singly(driver, kkt):
        return batch
    width = chunk_width(each, batch, platform())
    shares_weights = traits.is_vectorised and data < kkt.n**2 * itemsize // 2
    return max(width, min(batch, _WIDEST_WITH_SHARED_WEIGHTS)) if shares_weights else width


def _goes_singly(driver: Driver, kkt: KKT) -> bool:
    """Whether a CPU should take the instances of a batch one at a time: each is one kernel, or they
    may be in different stages."""
    if driver.solver._traits(kkt).is_vectorised:
        return False
    return isinstance(driver.solver, Chain | AbstractDirect) or driver.is_small(kkt)


def _run_in_lane(driver: Driver, kkt: KKT, x0: Array, p0: Array) -> Outcome:
    driver = driver.prepared(kkt)  # outside the loop over lanes, which then share its matrices
    if _goes_singly(driver, kkt) and platform() == "cpu":
        return lane_by_lane(lambda: driver.run_alone(kkt, x0, p0))
    return driver.run(kkt, x0, p0)


def run_batchable(driver: Driver, kkt: KKT, x0: Array, p0: Array) -> Outcome:
    """A run, which `vmap` schedules as `solve_batch` does."""
    if driver.progress:
        return _run_in_lane(driver, kkt, x0, p0)
    arrays, static = eqx.partition((driver, kkt, x0, p0), eqx.is_array)
    leaves, treedef = jax.tree.flatten(arrays)
    settings = len(jax.tree.leaves(arrays[0]))

    def rebuilt(leaves: Any) -> Any:
        return eqx.combine(treedef.unflatten(leaves), static)

    def batch(leaves: Any, is_batched: list[bool]) -> Outcome:
        slots = [i for i, flag in enumerate(is_batched) if flag]

        def build(instance: list[Array]) -> Any:
            own = dict(zip(slots, instance, strict=True))
            return rebuilt([own.get(i, leaf) for i, leaf in enumerate(leaves)])

        batched = [leaves[i] for i in slots]
        driver, kkt, *_ = build([leaf[0] for leaf in batched])
        width = default_width(driver, kkt, batched, _UNCHUNKED_BYTES)
        if slots[0] < settings:  # the instances have different settings
            return map_chunks(lambda _, one: _run_in_lane(*build(one)), batched, width)
        return run_batch(driver, lambda one: build(one)[1:], batched, width, lambda *_: None)

    def single(leaves: Any) -> Outcome:
        driver, kkt, x0, p0 = rebuilt(leaves)
        return driver.prepared(kkt).run_alone(kkt, x0, p0)

    return with_batch_rule(single, batch, leaves)


def run_batch(
    driver: Driver, build: Builder, batched: list[Array], width: int, report: Callable[..., None]
) -> Outcome:
    """`report(index, finished)` is told of instances as they finish."""
    size, kkt = batched[0].shape[0], build([leaf[0] for leaf in batched])[0]
    prepared = driver.prepared(kkt)
    # A refill would repeat the preparation, which for a direct solver is most of the work.
    in_step = prepared.solver._traits(kkt).is_direct or _goes_singly(prepared, kkt)
    if 1 < width < size and not in_step:
        return _run_with_refill(driver, build, batched, width, report)

    def run(index: Array, instance: list[Array]) -> Outcome:
        outcome = _run_in_lane(driver, *build(instance))
        report(index, index < size)
        return outcome

    return map_chunks(run, batched, width)


def map_chunks(fn: Callable[[Array, Any], Any], batched: Any, width: int) -> Any:
    """`vmap` of `fn(position, lane)` over at most `width` lanes at a time.

    A short last chunk would be compiled on its own, so it is filled with copies of the last lane.
    Their positions lie beyond the batch.
    """
    batch = jax.tree.leaves(batched)[0].shape[0]
    if width == 1 or width >= batch:
        lanes = jnp.arange(batch, dtype=jnp.int32), batched
        return jax.lax.map(lambda lane: fn(*lane), lanes) if width == 1 else jax.vmap(fn)(*lanes)
    width = next((w for w in range(width, width // 2, -1) if batch % w == 0), width)
    chunks = -(-batch // width)
    size = chunks * width

    # `lax.map(batch_size=...)` cannot reshape the empty arrays of a problem with no constraints.
    def cut(x: Array) -> Array:
        return pad_lanes(x, size - batch).reshape(chunks, width, *x.shape[1:])

    lanes = jnp.arange(size, dtype=jnp.int32).reshape(chunks, width), jax.tree.map(cut, batched)
    result = jax.lax.map(lambda chunk: jax.vmap(fn)(*chunk), lanes)
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[2:])[:batch], result)


class _Packing:
    """A run as one vector for each dtype. XLA compiles a kernel for every array that is moved."""

    def __init__(self, like: Run) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        dtypes = dict.fromkeys(leaf.dtype for leaf in leaves)
        self._layouts = [
            Layout.of({i: leaf for i, leaf in enumerate(leaves) if leaf.dtype == dtype}, dtype)
            for dtype in dtypes
        ]

    def pack(self, run: Run) -> list[Array]:
        leaves = jax.tree.leaves(run)
        return [
            layout.flatten([leaf for leaf in leaves if leaf.dtype == layout.dtype])
            for layout in self._layouts
        ]

    def unpack(self, vectors: list[Array]) -> Run:
        leaves = {}
        for layout, vector in zip(self._layouts, vectors, strict=True):
            leaves |= layout.unflatten(vector)
        return jax.tree.unflatten(self._treedef, [leaves[i] for i in sorted(leaves)])


def _run_with_refill(
    driver: Driver, build: Builder, batched: list[Array], width: int, report: Callable[..., None]
) -> Outcome:
    """Give `width` unfinished instances one round each, and repeat.

    A finished lane is refilled at the next round, so a slow instance holds up only itself. States
    are kept for one block of chunks at a time, which bounds the memory.
    """
    batch = batched[0].shape[0]
    blocks = -(-batch // (width * _CHUNKS_PER_BLOCK))
    size = -(-batch // (blocks * width)) * width

    def instances(index: Array) -> list[Array]:
        return [leaf.at[index].get(mode="clip") for leaf in batched]

    kkt = build([x[0] for x in batched])[0]  # for its structure

    def first_run(kkt: KKT, x0: Array, p0: Array) -> Run:
        return driver.prepared(kkt).start(kkt, x0, p0)

    packing = _Packing(jax.eval_shape(lambda: first_run(*build([x[0] for x in batched]))))

    def start(index: Array) -> tuple[Array, list[Array]]:
        run = _retired(first_run(*build(instances(index))), index >= batch)
        return run.monitor.running, packing.pack(run)

    def one_round(index: Array, padding: Array, packed: list[Array]) -> tuple[Array, list[Array]]:
        run = _retired(packing.unpack(packed), padding)
        kkt = build(instances(index))[0]
        run = driver.prepared(kkt).advance(kkt, run, run.walk.steps + ADAPT_EVERY)
        return run.monitor.running, packing.pack(run)

    def solve_block(index: Array) -> Outcome:
        def turn(runs: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            lanes = jnp.nonzero(runs[0], size=width, fill_value=size)[0]
            chosen, old = jax.tree.map(lambda x: x.at[lanes].get(mode="clip"), (index, runs[1]))
            new = jax.vmap(one_round)(chosen, lanes == size, old)
            report(chosen, (lanes < size) & ~new[0])
            return jax.tree.map(lambda all_, part: all_.at[lanes].set(part, mode="drop"), runs, new)

        runs = map_chunks(lambda _, instance: start(instance), index, width)
        report(index, ~runs[0] & (index < batch))
        packed = jax.lax.while_loop(lambda runs: jnp.any(runs[0]), turn, runs)[1]
        return jax.vmap(lambda one: driver.prepared(kkt).finish(kkt, packing.unpack(one)))(packed)

    outcomes = jax.lax.map(
        solve_block, jnp.arange(blocks * size, dtype=jnp.int32).reshape(-1, size)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:batch], outcomes)


def _retired(run: Run, padding: Array) -> Run:
    code = jnp.where(padding, CONVERGED, run.monitor.code)
    return replace(run, monitor=replace(run.monitor, code=code))
