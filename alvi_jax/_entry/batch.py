"""`solve_batch`: many instances at once."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batching.devices import choose_mesh, spread
from .._batching.scheduler import default_width, map_chunks, run_batch
from .._common.checks import require_count
from .._common.trees import stop_gradient
from .._derivatives.implicit import AbstractAdjoint
from .._derivatives.report import report_axis, require_report
from .._jax.compiling import compiled
from .._jax.control import replace
from .._jax.programs import Closed
from .._model.binding import bind
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.history import Recording, trace_metric
from .._run.progress import report_instances
from .._run.solution import Solution
from .._solvers.base import AbstractSolver
from .auxiliary import with_aux
from .explanation import checked
from .saddles import tests_players
from .solve import Plan, make_plan

_NAMES = ("problem", "u0", "args", "multipliers", "solver", "report")


def _leaf_axes(name: str, spec: Any, tree: Any) -> list[int | None]:
    """The batch axis of each leaf. Scalars and things other than arrays are always shared."""

    option = "solver_axes" if name == "solver" else "in_axes"

    def resolve(axis: Any, leaf: Any) -> int | None:
        axis = axis(leaf) if callable(axis) else axis
        if axis is None or not eqx.is_array(leaf) or leaf.ndim == 0:
            return None
        if not isinstance(axis, int) or not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"`{option}` gives axis {axis!r} to an array of shape {leaf.shape} in `{name}`."
            )
        return axis % leaf.ndim

    specs, treedef = jax.tree.flatten(spec, is_leaf=lambda node: node is None)
    try:
        subtrees = treedef.flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(f"`{option}` must be a pytree prefix of `{name}`: {error}") from None
    pairs = zip(specs, subtrees, strict=True)
    return [resolve(axis, leaf) for axis, subtree in pairs for leaf in jax.tree.leaves(subtree)]


def batch_axes(
    inputs: tuple[Any, ...], in_axes: Any, solver_axes: Any = None
) -> tuple[tuple[int | None, ...], int]:
    """The batch axis of every leaf of the inputs, which follow `_NAMES`, and the batch size."""
    specs = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * 3
    if len(specs) != 3:
        raise ValueError(f"`in_axes` must have entries for (problem, u0, args), got {in_axes!r}.")
    axes, sizes = [], {}
    specs = *specs, 0, solver_axes, report_axis
    for name, spec, tree in zip(_NAMES, specs, inputs, strict=False):
        found = _leaf_axes(name, spec, tree)
        if name == "solver" and spec is not None and all(axis is None for axis in found):
            raise ValueError(
                "`solver_axes` marks no array of `solver`. Make a batch of solvers with `vmap`, as "
                "in `jax.vmap(alvi.Extragradient)(step_sizes)`."
            )
        axes += found
        for axis, leaf in zip(found, jax.tree.leaves(tree), strict=True):
            if axis is not None:
                sizes.setdefault(leaf.shape[axis], f"`{name}` has an array of shape {leaf.shape}")
    if len(sizes) > 1:
        raise ValueError(
            f"`in_axes` gives more than one batch size: {', and '.join(sizes.values())}. Use None "
            "for what the instances share, as in `in_axes=(None, None, 0)`. To batch one array of "
            "a constraint, pass it in `args` to an `Inequality` or `Equality`."
        )
    if not sizes or 0 in sizes:
        raise ValueError("`in_axes` must mark at least one array with a non-empty batch axis.")
    return tuple(axes), next(iter(sizes))


def _solve_share(
    plan: Plan,
    inputs: tuple[Any, ...],
    width: int | None,
    total: int,
    batched: list[Array],
    count: Any,
) -> Solution:
    """Solve one device's instances, of which the first `count` are not padding."""
    progress, size = plan.driver.progress, batched[0].shape[0]
    plan = replace(plan, driver=replace(plan.driver, progress=False))
    # Traced once, with the shared and closed-over arrays exposed to `stop_gradient`.
    build = Closed(lambda instance: bind(*_filled(inputs, instance)), [leaf[0] for leaf in batched])
    frozen_build, frozen = jax.lax.stop_gradient((build, batched))
    kkt = frozen_build([leaf[0] for leaf in frozen])[0]

    def report(index: Array, finished: Any) -> None:
        if progress:
            report_instances(jnp.sum(finished & (index < count)), total)

    driver = stop_gradient(_filled(plan.driver, [leaf[0] for leaf in frozen]))
    width = width or default_width(driver, kkt, batched)
    own_settings = any(isinstance(leaf, _Slot) for leaf in jax.tree.leaves(plan.driver))
    may_repeat = any(kkt.structure.soft_rows) or tests_players(driver, inputs[0].players, kkt)
    if plan.unrolled or own_settings or may_repeat:

        def run(index: Array, instance: list[Array]) -> Any:
            report(index, index < size)
            own, players = _filled((plan, inputs[0].players), instance)
            return own.run(*build(instance), players)

        outcomes = map_chunks(run, batched, width)
    else:
        outcomes = run_batch(driver, frozen_build, frozen, width, report)

    def present(index: Array, one: tuple[list[Array], Any]) -> Solution:
        own, problem = _filled((plan, inputs[0]), one[0])
        return with_aux(own.present(build(one[0])[0], one[1]), problem, plan.throw)

    return map_chunks(present, (batched, outcomes), width)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for one instance's part of a batched array."""

    index: int


def _filled(tree: Any, instance: list[Array]) -> Any:
    return jax.tree.map(lambda x: instance[x.index] if isinstance(x, _Slot) else x, tree)


@compiled
def _solve_batch(
    plan: Plan, inputs: Any, arrays: list[Array], axes: list[int], width: int | None, mesh: Any
) -> Solution:
    batched = [jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes, strict=True)]
    total = batched[0].shape[0]
    if mesh is not None and mesh.size > jax.local_device_count():
        total //= jax.process_count()  # each host shows its own progress
    return spread(functools.partial(_solve_share, plan, inputs, width, total), batched, mesh)


def _traced_instance(plan: Plan, inputs: Any, axes: tuple[int | None, ...]) -> tuple[Any, ...]:
    """The plan and one instance's inputs, both traced; the batched arrays, and their axes."""
    leaves, treedef = jax.tree.flatten(inputs)
    places = [i for i, axis in enumerate(axes) if axis is not None]
    arrays, slots = [leaves[i] for i in places], {}
    for index, (place, array) in enumerate(zip(places, arrays, strict=True)):
        shape = tuple(size for axis, size in enumerate(array.shape) if axis != axes[place])
        kind = jax.typeof(array)
        leaves[place] = jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)
        slots[id(leaves[place])] = _Slot(index)
    problem, u0, args, multipliers, solver, report = treedef.unflatten(leaves)
    if report is not None:
        require_report(report)
    problem = traced(problem, u0, args)
    plan = replace(plan, driver=replace(plan.driver, solver=solver), report=report)
    plan = trace_metric(plan, problem, args)
    parts = problem.trace_options(plan), (problem, u0, None, multipliers)
    plan, instance = jax.tree.map(lambda leaf: slots.get(id(leaf), leaf), parts)
    return plan, instance, arrays, [axes[i] for i in places]


def solve_batch(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    in_axes: Any = (0, 0, 0),
    throw: bool = False,
    solver: AbstractSolver | None = None,
    multipliers: tuple[Any, ...] | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    adjoint: AbstractAdjoint | None = None,
    history: int | Recording = 0,
    progress: bool = False,
    keep: str = "best",
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    solver_axes: Any = None,
    report: Any = None,
) -> Solution:
    """Solve many instances: `vmap` of `solve`, scheduled for the hardware, and differentiable.

    Every array of the result has a leading batch axis. Other arguments are those of `solve`.

    Args:
        in_axes: The batch axes of `(problem, u0, args)`, as in `equinox.filter_vmap`. None marks
            what the instances share; scalars, and objects that are not pytrees, are always shared.
        throw: Whether one failed instance raises. By default it only gets its status.
        multipliers: A warm start, with a leading batch axis.
        chunk_size: How many instances a device advances together. The default fits the cache on a
            CPU, and is as wide as 2 GB allows on an accelerator.
        devices: The devices to use. By default, inputs that are already placed or sharded stay
            where they are, and others are spread over all local devices.
        solver_axes: The batch axes of the solver's arrays. With 0 each instance has its own, as in
            `solver=jax.vmap(alvi.Extragradient)(step_sizes)`.
        report: `jnp.zeros((batch, 3))`, or `jnp.zeros(3)` for the counts over the batch.
    """
    require_problem(problem)
    plan = make_plan(solver, rtol, atol, max_steps, adjoint, throw, history, progress, keep)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, 1)
        chunk_size = int(chunk_size)
    inputs = (problem, u0, args, multipliers, plan.driver.solver, report)
    axes, batch = batch_axes(inputs, in_axes, solver_axes)
    arrays = [
        x for x in jax.tree.leaves(inputs) if eqx.is_array(x) and not isinstance(x, np.ndarray)
    ]
    mesh = choose_mesh(arrays, batch, devices)
    plan, instance, arrays, axes = _traced_instance(plan, inputs, axes)
    solution = _solve_batch(plan, instance, arrays, axes, chunk_size, mesh)

    def problem_of(lane: int) -> VI:
        own = [jnp.take(array, lane, axis) for array, axis in zip(arrays, axes, strict=True)]
        return _filled(instance[0], own)

    return checked(solution, problem_of) if throw else solution
