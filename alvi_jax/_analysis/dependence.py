"""Which entries of its input each entry of a linear program's result can depend on.

The program is a Jacobian-vector product, so only linear equations need a rule. What has none
counts as dense. Each array is followed as a Boolean matrix with a row for each of its entries.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.extend import core

from .._jax.programs import apply, interpret, is_inexact, is_real, opened, scan_counts
from .._jax.sparse import written_out
from .constants import MOVING, Constant, constant_results, padded, run

Rows = scipy.sparse.csr_array
Totals = dict[int, np.ndarray]  # from an equation's number to some entries of its result

_WIDE = 32  # a sum of more entries than this may be set apart as a total
_ENTRYWISE = frozenset(
    "add add_any complex conj convert_element_type copy div imag mul name neg pvary real "
    "reduce_precision reshard select_n sharding_constraint sub".split()
)
_CALLS = frozenset("checkpoint closed_call core_call custom_jvp_call eval_jaxpr remat2".split())


class TooDense(Exception):
    """The pattern would have more entries than were allowed."""


def _numbered(shape: Sequence[int], first: int = 0) -> np.ndarray:
    return np.arange(first, first + math.prod(shape), dtype=np.int32).reshape(shape)


def _size(var: Any) -> int:
    return math.prod(var.aval.shape)


def _moves(operand: Any) -> bool:
    return isinstance(operand, Rows)


def _windows(
    numbers: np.ndarray, window: Any, strides: Any, padding: Any, spacing: Any, dilation: Any
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each place in a window over the last axes, the entry found there. Padding is -1."""
    leading = [(0, 0, 0)] * (numbers.ndim - len(window))
    config = [(*ends, gap - 1) for ends, gap in zip(padding, spacing, strict=True)]
    numbers = padded(numbers, -1, leading + config)
    for place in np.ndindex(*window):
        cuts = zip(place, window, dilation, strides, strict=True)
        yield (
            place,
            numbers[..., *(slice(i * d, (i + 1 - w) * d or None, s) for i, w, d, s in cuts)],
        )


class _Walk:
    def __init__(self, width: int, limit: int) -> None:
        self.width, self.limit = width, limit

    def empty(self, size: int) -> Rows:
        return Rows((size, self.width), dtype=bool)

    def rows_of(self, operand: Any, size: int) -> Rows:
        return operand if _moves(operand) else self.empty(size)

    def check(self, entries: Any) -> None:
        if entries > self.limit:
            raise TooDense

    def take(self, rows: Rows, numbers: Any) -> Rows:
        """The given rows, with -1 for an empty one."""
        numbers = np.ravel(numbers)
        lengths = np.append(np.diff(rows.indptr), 0)[numbers].astype(np.int64)
        self.check(lengths.sum())
        starts = np.append(0, np.cumsum(lengths))
        places = np.repeat(rows.indptr[numbers] - starts[:-1], lengths) + np.arange(starts[-1])
        data = np.ones(places.size, bool), rows.indices[places], starts
        return Rows(data, (numbers.size, self.width))

    def link(self, rows: Rows, targets: Any, sources: Any, size: int) -> Rows:
        """`size` rows, each the union of the sources that are paired with it."""
        self.check(np.broadcast(targets, sources).size / 4)
        targets, sources = (np.ravel(a) for a in np.broadcast_arrays(targets, sources))
        real = (targets >= 0) & (sources >= 0)
        pairs = targets[real], sources[real]
        # The product would take this many operations, though its result may be smaller.
        self.check(np.diff(rows.indptr)[pairs[1]].sum(dtype=np.int64) / 4)
        return Rows((np.ones(real.sum(), bool), pairs), (size, len(rows.indptr) - 1)) @ rows

    def merged(self, rows: Rows, shape: Any, axes: Any) -> tuple[Rows, np.ndarray]:
        """The unions along some axes, and which of them each entry went into."""
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        groups = np.broadcast_to(_numbered(kept), shape)
        return self.link(rows, groups, _numbered(shape), math.prod(kept)), groups

    def call(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        return interpret(program, operands, list(map(_moves, operands)), self.rule)[0]

    def rule(self, eqn: Any, operands: list[Any], _: list[bool]) -> tuple[list[Any], bool]:
        operands = [item if _moves(item) else Constant.of(item) for item in operands]
        if not any(map(_moves, operands)):
            return constant_results(eqn, operands), False
        results = _RULES.get(eqn.primitive.name, _unlisted)(self, eqn, *operands)
        return _everything(self, eqn, *operands) if results is None else results, True


def _everything(walk: _Walk, eqn: Any, *operands: Any) -> list[Any]:
    rows: Any = scipy.sparse.vstack([item for item in operands if _moves(item)], format="csr")
    union = walk.merged(Rows(rows), rows.shape[:1], [0])[0]
    walk.check(union.nnz * max(map(_size, eqn.outvars), default=0))
    return [
        walk.take(union, np.zeros(_size(var), int)) if is_inexact(var) else Constant()
        for var in eqn.outvars
    ]


def _entrywise(walk: _Walk, eqn: Any, *operands: Any) -> list[Any]:
    name, shape, parts = eqn.primitive.name, eqn.outvars[0].aval.shape, []
    if not is_inexact(eqn.outvars[0]):
        return [Constant()]
    for index, (operand, var) in enumerate(zip(operands, eqn.invars, strict=True)):
        if not _moves(operand):
            continue
        kept = None
        if name == "mul" and not _moves(other := operands[1 - index]):
            # The zeros of a passed array count only in what may be a matrix product.
            kept = other.support if other.steady or math.prod(shape) > _WIDE * walk.width else None
        elif name == "select_n" and operands[0].steady:
            kept = operands[0].value() == index - 1
        if var.aval.shape != shape or (kept is not None and not kept.all()):
            numbers = np.broadcast_to(_numbered(var.aval.shape), shape)
            operand = walk.take(operand, numbers if kept is None else np.where(kept, numbers, -1))
        parts.append(operand)
    return [functools.reduce(lambda a, b: a if a is b else a + b, parts)]


def _moving(walk: _Walk, eqn: Any, *operands: Any, indices: Sequence[Any] = ()) -> list[Any]:
    """Run the equation on the numbers of the entries, and see where each ends up."""
    numbers, first = [], 0
    for operand, var in zip(operands, eqn.invars, strict=False):
        shape = var.aval.shape
        numbers.append(_numbered(shape, first) if _moves(operand) else np.full(shape, -1, np.int32))
        first += _size(var) * _moves(operand)
    parts = [operand for operand in operands if _moves(operand)]
    rows = parts[0] if len(parts) == 1 else Rows(scipy.sparse.vstack(parts, format="csr"))
    return [walk.take(rows, result) for result in run(eqn, [*numbers, *indices])]


def _reading(walk: _Walk, eqn: Any, rows: Rows, *indices: Constant) -> list[Any]:
    """`gather` and `dynamic_slice`. An unknown index may read anything along its axis."""
    values, shape = [index.value() for index in indices], eqn.invars[0].aval.shape
    axes = [axis for axis, value in enumerate(values) if value is None]
    if eqn.primitive.name == "gather":
        axes = eqn.params["dimension_numbers"].start_index_map if axes else ()
        eqn = eqn.replace(params={**eqn.params, "fill_value": -1})
    rows, numbers = walk.merged(rows, shape, axes) if axes else (rows, _numbered(shape))
    values = [
        np.zeros(var.aval.shape, var.aval.dtype) if value is None else value
        for value, var in zip(values, eqn.invars[1:], strict=True)
    ]
    return [walk.take(rows, run(eqn, [numbers, *values])[0])]


def _updating(walk: _Walk, eqn: Any, old: Any, new: Any, *indices: Constant) -> list[Any] | None:
    values = [index.value() for index in indices]
    return None if any(v is None for v in values) else _moving(walk, eqn, old, new, indices=values)


def _scatter(walk: _Walk, eqn: Any, old: Any, indices: Constant, new: Any) -> list[Any] | None:
    """The gather that transposes a scatter shows where each update lands."""
    if not _moves(new):
        return [old]
    if indices.value() is None:
        return None
    dims, shape = eqn.params["dimension_numbers"], eqn.invars[0].aval.shape
    window = iter(eqn.invars[2].aval.shape[axis] for axis in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(shape))]
    mode = "clip" if eqn.params["mode"] == jax.lax.GatherScatterMode.CLIP else "fill"
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        reading = jax.lax.GatherDimensionNumbers(*dims)
        targets = jax.lax.gather(
            _numbered(shape), indices.value(), reading, sizes, mode=mode, fill_value=-1
        )
    landed = walk.link(new, np.asarray(targets), _numbered(targets.shape), math.prod(shape))
    return [old + landed if _moves(old) else landed]


def _sum(walk: _Walk, eqn: Any, rows: Rows) -> list[Any]:
    return [walk.merged(rows, eqn.invars[0].aval.shape, eqn.params["axes"])[0]]


def _cumulative(walk: _Walk, eqn: Any, rows: Rows) -> list[Any]:
    return [walk.take(*walk.merged(rows, eqn.invars[0].aval.shape, [eqn.params["axis"]]))]


def _product(walk: _Walk, eqn: Any, *operands: Any) -> list[Any] | None:
    if all(map(_moves, operands)):
        return None
    moving = int(_moves(operands[1]))
    summed, batch = eqn.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: the batch, those that are kept, and those that are summed."""
        kept = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        groups = batch[side], kept, summed[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    rows, support = operands[moving], operands[1 - moving].support
    sources, size = (
        arranged(_numbered(eqn.invars[moving].aval.shape), moving),
        _size(eqn.outvars[0]),
    )
    if size == 0 or sources.size == 0:
        return [Constant()]
    batches, own = sources.shape[:2]
    other = size // (batches * own)
    if support is None:
        sums = walk.link(rows, _numbered((batches, own, 1)), sources, batches * own)
        walk.check(sums.nnz * other)
        return [
            walk.take(sums, np.repeat(_numbered((batches, own)), other, axis=0 if moving else 1))
        ]
    walk.check(np.count_nonzero(support) * own / 4)
    b, i, k = np.nonzero(arranged(support, 1 - moving))
    targets = _numbered((batches, other, own) if moving else (batches, own, other))
    return [walk.link(rows, targets[b, i] if moving else targets[b, :, i], sources[b, :, k], size)]


def _convolution(walk: _Walk, eqn: Any, rows: Any, kernel: Any) -> list[Any] | None:
    params, (image, weights), result = eqn.params, eqn.invars, eqn.outvars[0]
    if _moves(kernel) or params["batch_group_count"] != 1:
        return None
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    support = np.ones(weights.aval.shape, bool) if kernel.support is None else kernel.support
    support, total = support.transpose(kernel_axes), walk.empty(_size(result))
    walk.check(np.count_nonzero(support) * _size(result) / max(len(support), 1) / 4)
    targets = _numbered(result.aval.shape).transpose(result_axes)
    group_size = len(support) // params["feature_group_count"]
    geometry = (
        params[key] for key in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
    )
    numbers = _numbered(image.aval.shape).transpose(image_axes)
    for place, sources in _windows(numbers, support.shape[2:], *geometry):
        to, channel = np.nonzero(support[:, :, *place])
        channel = channel + to // group_size * np.size(support, 1)
        total += walk.link(rows, targets[:, to], sources[:, channel], _size(result))
    return [total]


def _window_sum(walk: _Walk, eqn: Any, rows: Rows) -> list[Any]:
    keys = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    total = walk.empty(_size(eqn.outvars[0]))
    for _, sources in _windows(_numbered(eqn.invars[0].aval.shape), *map(eqn.params.get, keys)):
        total += walk.take(rows, sources)
        walk.check(total.nnz)
    return [total]


def _branches(walk: _Walk, eqn: Any, _: Any, *operands: Any) -> list[Any]:
    outcomes = zip(*(walk.call(branch, operands) for branch in eqn.params["branches"]), strict=True)
    moving = [[result for result in results if _moves(result)] for results in outcomes]
    return [sum(results[1:], results[0]) if results else Constant() for results in moving]


def _scan(walk: _Walk, eqn: Any, *operands: Any) -> list[Any]:
    """The body's own pattern is found once, and then applied at each step."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    fixed, carried = scan_counts(eqn)
    sizes = [_size(var) for var in opened(body).invars]
    starts = np.cumsum([0, *sizes])
    inner = _Walk(starts[-1], walk.limit)
    identity = Rows(scipy.sparse.eye_array(inner.width, dtype=bool, format="csr"))
    moving = list(map(_moves, operands))
    while True:  # until it is settled which carries move
        given = [
            identity[starts[i] : starts[i + 1]]
            if moves
            else operands[i]
            if i < fixed
            else Constant()
            for i, moves in enumerate(moving)
        ]
        results = inner.call(body, given)
        woken = [i for i in range(carried) if _moves(results[i]) and not moving[fixed + i]]
        if not woken:
            break
        moving = [moves or i - fixed in woken for i, moves in enumerate(moving)]

    def stacked(parts: Sequence[Rows]) -> Rows:
        return Rows(scipy.sparse.vstack([walk.empty(0), *parts], format="csr"))

    links = [inner.rows_of(r, _size(v)) for r, v in zip(results, opened(body).outvars, strict=True)]
    rows = [walk.rows_of(item, _size(var)) for item, var in zip(operands, eqn.invars, strict=True)]
    sliced = list(zip(rows, sizes, strict=True))[fixed + carried :]
    carry, steps, entries, order = rows[fixed : fixed + carried], [], 0, range(length)
    for step in reversed(order) if eqn.params["reverse"] else order:
        slices = [whole[step * size : (step + 1) * size] for whole, size in sliced]
        inputs = stacked([*rows[:fixed], *carry, *slices])
        outputs: list[Any] = [link @ inputs for link in links]
        carry, entries = outputs[:carried], entries + sum(output.nnz for output in outputs)
        walk.check(entries)
        steps.append(outputs[carried:])
    steps = steps[::-1] if eqn.params["reverse"] else steps
    ends: list[Any] = carry + [stacked([s[i] for s in steps]) for i in range(len(links) - carried)]
    return [end if end.nnz else Constant() for end in ends]


def _inner_call(walk: _Walk, eqn: Any, *operands: Any) -> list[Any]:
    return walk.call(
        eqn.params.get("call_jaxpr") or next(core.jaxprs_in_params(eqn.params)), operands
    )


def _unlisted(walk: _Walk, eqn: Any, *operands: Any) -> list[Any] | None:
    program = written_out(eqn)
    return None if program is None else walk.call(program, operands)


def _loop(*_: Any) -> None:
    raise TooDense  # nor could it be transposed, as dense rows need


_RULES: dict[str, Callable[..., list[Any] | None]] = {
    **dict.fromkeys(MOVING, _moving),
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(_CALLS, _inner_call),
    **dict.fromkeys(("gather", "dynamic_slice"), _reading),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, __, *same: list(same)),
    "cond": _branches,
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative,
    "dot_general": _product,
    "dynamic_update_slice": _updating,
    "reduce_sum": _sum,
    "reduce_window_sum": _window_sum,
    "scan": _scan,
    "while": _loop,
}


def dependence(
    program: Any, constants: Sequence[Any], limit: int, max_totals: int = 0
) -> tuple[Rows, Totals]:
    """The pattern of a program that is linear in its last input, or `TooDense`.

    Up to `max_totals` wide sums are set apart, so that what depends on one does not thereby depend
    on all its terms. Each gets a further row, for its terms, and a further column, for its uses.
    """
    jaxpr = opened(program)
    size = _size(jaxpr.invars[-1])
    walk = _Walk(size + max_totals, limit)
    identity = Rows(scipy.sparse.eye_array(walk.width, dtype=bool, format="csr"))
    totals, terms, number, count = {}, [], -1, 0

    def rule(eqn: Any, operands: list[Any], marks: list[bool]) -> tuple[list[Any], bool]:
        nonlocal number, count
        number += 1
        results, moves = walk.rule(eqn, operands, marks)
        if count < max_totals and len(results) == 1 and _moves(rows := results[0]):
            wide = np.flatnonzero(np.diff(rows.indptr) > _WIDE)
            if 0 < wide.size <= max_totals - count and is_real(eqn.outvars[0]):
                numbers = np.arange(rows.shape[0])
                numbers[wide] = rows.shape[0] + size + count + np.arange(wide.size)
                results = [walk.take(Rows(scipy.sparse.vstack([rows, identity])), numbers)]
                totals[number], count = wide, count + wide.size
                terms.append(rows[wide])
        return results, moves

    inputs = [*map(Constant.of, constants), identity[:size]]
    try:
        (result,), _ = interpret(program, inputs, list(map(_moves, inputs)), rule)
    except RecursionError:  # a chain of constants too long to follow
        raise TooDense from None
    rows = scipy.sparse.vstack(
        [walk.rows_of(result, _size(jaxpr.outvars[0])), *terms], format="csr"
    )
    walk.check(rows.nnz)
    return Rows(rows)[:, : size + count], totals


def run_with_totals(program: Any, constants: Sequence[Any], totals: Totals, v: Any) -> Any:
    """The linear map whose pattern `dependence` gave. `v` ends with the values of the totals."""
    number, used, sums = -1, _size(opened(program).invars[-1]), []
    inputs = [*constants, v[:used]]

    def rule(eqn: Any, operands: list[Any], _: list[bool]) -> tuple[list[Any], bool]:
        nonlocal number, used
        number += 1
        results = apply(eqn, operands)
        if (wide := totals.get(number)) is not None:
            flat, given = results[0].ravel(), v[used : used + wide.size]
            sums.append(flat[wide].astype(v.dtype))
            results = [flat.at[wide].set(given.astype(flat.dtype)).reshape(results[0].shape)]
            used += wide.size
        return results, False

    (result,), _ = interpret(program, inputs, [False] * len(inputs), rule)
    return jax.numpy.concatenate([result, *sums])
