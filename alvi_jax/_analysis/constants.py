"""The values of a traced program that can be known before it runs, found only when asked for.

Common equations are run by NumPy, since JAX would compile each one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._jax.arguments import Argument, Source
from .._jax.programs import apply

Thunk = Callable[[], Any]


def padded(array: np.ndarray, fill: Any, padding_config: Sequence[Sequence[int]]) -> np.ndarray:
    """`jax.lax.pad`."""
    for axis, (before, after, between) in enumerate(padding_config):
        array = np.moveaxis(array, axis, 0)
        span = max((len(array) - 1) * (between + 1) + 1, 0)
        places = before + np.arange(len(array)) * (between + 1)
        result = np.full((before + span + after, *array.shape[1:]), fill, array.dtype)
        inside = (places >= 0) & (places < len(result))
        result[places[inside]] = array[inside]
        array = np.moveaxis(result, 0, axis)
    return array


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _reshape(array: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


_MOVING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": padded,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}
MOVING = frozenset(_MOVING)
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "lt": np.less,
    "mul": np.multiply,
    "select_n": lambda which, *cases: np.choose(which.astype(np.int8), cases),
    "sub": np.subtract,
}
_KEEPING_ZEROS = frozenset("abs convert_element_type copy neg sqrt stop_gradient".split())


def run(eqn: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    """The results of one equation on concrete arrays, even while something is being traced."""
    name, operands = eqn.primitive.name, [np.asarray(operand) for operand in operands]
    if name in _MOVING:
        result = _MOVING[name](*operands, **eqn.params)
        return result if eqn.primitive.multiple_results else [result]
    if name in _ENTRYWISE:
        with np.errstate(all="ignore"):
            return [np.asarray(_ENTRYWISE[name](*operands), eqn.outvars[0].aval.dtype)]
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return [np.asarray(result) for result in apply(eqn, operands)]


class Constant:
    """An array that does not depend on the input under study.

    Attributes:
        steady: Whether it is made of the program's own constants alone. If not, asking for its
            value ties the trace to some arguments, which is worth it only for indices.
    """

    def __init__(
        self, value: Thunk | None = None, support: Thunk | None = None, steady: bool = False
    ) -> None:
        self.has_value, self.steady = value is not None, steady
        self.value: Thunk = functools.cache(value or (lambda: None))
        self.outline = support or (self.value if steady else None)

    @classmethod
    def of(cls, item: Any) -> "Constant":
        """From a `Source` or a concrete array."""
        if isinstance(item, Constant):
            return item
        source = item if isinstance(item, Source) else Source(item)
        if isinstance(source, Argument):
            if source.is_constant and source.glimpse() is not None:
                return cls(source.value, None if source.is_whole else source.support, steady=True)
            return cls(
                source.value if source.is_whole else None,
                source.support if source.is_matrix else None,
            )
        plain = isinstance(getattr(source.glimpse(), "dtype", np.dtype(float)), np.dtype)
        return cls(source.value, steady=True) if plain and source.glimpse() is not None else cls()

    @functools.cached_property
    def support(self) -> np.ndarray | None:
        """Where the array may be nonzero. None means anywhere."""
        outline = self.outline and self.outline()
        return None if outline is None else np.asarray(outline).astype(bool, copy=False)


def _supports(eqn: Any, operands: list[Constant]) -> list[Any]:
    name = eqn.primitive.name
    if name == "select_n":
        which, operands = operands[0], operands[1:]
        if which.steady:
            cases: Any = [True if case.support is None else case.support for case in operands]
            return [np.choose(which.value().astype(np.int8), cases)]
    supports = [operand.support for operand in (operands[:1] if name == "div" else operands)]
    if all(support is None for support in supports):
        return [None] * len(eqn.outvars)
    supports = [np.True_ if support is None else support for support in supports]
    if name in MOVING:
        pairs = zip(supports, eqn.invars, strict=True)
        return run(eqn, [np.broadcast_to(support, var.aval.shape) for support, var in pairs])
    return [functools.reduce(np.logical_and if name == "mul" else np.logical_or, supports)]


def constant_results(eqn: Any, operands: list[Constant]) -> list[Constant]:
    """The results of an equation, none of whose operands depends on the input."""

    @functools.cache
    def values() -> list[Any]:
        given = [operand.value() for operand in operands]
        return [None] * len(eqn.outvars) if any(v is None for v in given) else run(eqn, given)

    supports = functools.cache(lambda: _supports(eqn, operands))
    name = eqn.primitive.name
    plain = all(isinstance(getattr(var.aval, "dtype", None), np.dtype) for var in eqn.outvars)
    has_value = plain and not eqn.effects and all(operand.has_value for operand in operands)
    has_rule = name in MOVING | _KEEPING_ZEROS | {"add", "add_any", "div", "mul", "select_n", "sub"}
    has_support = has_rule and any(operand.outline for operand in operands)
    steady = has_value and all(operand.steady for operand in operands)

    def result(index: int) -> Constant:
        def support() -> Any:
            found = supports()[index]
            return None if found is None else np.broadcast_to(found, eqn.outvars[index].aval.shape)

        value = (lambda: values()[index]) if has_value else None
        return Constant(value, support if has_support else None, steady)

    return [result(index) for index in range(len(eqn.outvars))]
