"""What a program may learn about its own arguments while it is traced.

Sparsity depends on index arrays, and on where a matrix is zero, but these reach the trace as
tracers. A trace may look behind them. Whatever it looks at becomes part of its cache key.
"""

import contextlib
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

Look = tuple[int, str]  # an argument's index, and the name of the method of `Source` that was used

_SAMPLES = 4096  # entries that are enough to see that a matrix is dense
_DENSE = 0.4  # the share of nonzeros from which the zeros of a matrix are ignored
_KEPT_VARIANTS = 8

_active = threading.local()


class Source:
    """A constant of the program, or with None an array of which nothing is known.

    What `value` and `support` return holds in every call of the program.
    """

    def __init__(self, array: Any = None) -> None:
        self._array = array

    def glimpse(self) -> Any:
        """The array in the call being traced, or None. Later calls may have other values."""
        return self._array

    def value(self) -> np.ndarray | None:
        return None if self._array is None else np.asarray(self._array)

    def support(self) -> np.ndarray | None:
        """Where the array is nonzero, if that is in few places."""
        if self._array is None:
            return None
        array = np.asarray(self._array)
        sample = array.flat[:: (array.size // _SAMPLES) | 1]
        return array != 0 if np.count_nonzero(sample) < _DENSE * sample.size else None


class Argument(Source):
    """An array that was passed in. Once it has been looked at, another may need a new trace."""

    def __init__(self, origin: Source, tracer: Any) -> None:
        self.origin, self.looks, self.is_constant = origin, set(), False
        kind = getattr(tracer.dtype, "kind", "key")
        self.is_whole, self.is_matrix = kind in "biu", kind in "biuf" and tracer.ndim >= 2

    def glimpse(self) -> Any:
        return self.origin.glimpse()

    def value(self) -> np.ndarray | None:
        self.looks.add("value")
        return self.origin.value()

    def support(self) -> np.ndarray | None:
        self.looks.add("support")
        return self.origin.support()


def source_of(array: Any) -> Source:
    if not isinstance(array, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return Source(array)
    return getattr(_active, "sources", {}).get(id(array), Source())


def treat_as_constant(array: Any) -> None:
    """For an array that a function closes over, which seldom changes and so is worth looking at."""
    if isinstance(source := source_of(array), Argument):
        source.is_constant = isinstance(array.dtype, np.dtype)


def run_now(fn: Callable[..., Any], *arrays: Any) -> Any:
    """`fn` of concrete arrays, compiled and run at once although something is being traced."""
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return jax.device_get(jax.jit(fn)(*arrays))


def _digest(values: Sequence[Any], look: Look) -> int | None:
    array = getattr(source_of(values[look[0]]), look[1])()
    if array is None:
        return None
    packed = np.packbits(array) if array.dtype == bool else np.ascontiguousarray(array)
    return zlib.crc32(packed.data)


def _shapes(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(getattr(value, "shape", ()) for value in values)


class Variants:
    """The traces of one function, told apart by what they saw of their arguments."""

    def __init__(self) -> None:
        self._seen: dict[Any, dict[object, dict[Look, int | None]]] = {}  # by shapes, then token

    def choose(self, values: Sequence[Any]) -> object:
        """A static argument for `jit`: that of a trace that suits `values`, or a new one."""
        variants = self._seen.get(_shapes(values)) if self._seen else None
        if not variants:
            return None
        variants = variants.copy()  # another thread may be tracing
        looks = {look for seen in variants.values() for look in seen}
        digests = {look: _digest(values, look) for look in looks}
        suitable = (token for token, seen in variants.items() if seen.items() <= digests.items())
        return next(suitable, object())

    @contextlib.contextmanager
    def watching(
        self, token: object, values: Sequence[Any], tracers: Sequence[Any]
    ) -> Iterator[None]:
        """Lets `source_of` look behind `tracers`, and records what it saw."""
        outer = getattr(_active, "sources", {})
        arguments = [Argument(source_of(v), t) for v, t in zip(values, tracers, strict=True)]
        _active.sources = outer | dict(zip(map(id, tracers), arguments, strict=True))
        try:
            yield
            looks = [(i, look) for i, argument in enumerate(arguments) for look in argument.looks]
            if looks or token is not None:
                variants = self._seen.setdefault(_shapes(values), {})
                variants.setdefault(token, {}).update({k: _digest(values, k) for k in looks})
                if len(variants) > _KEPT_VARIANTS:
                    del variants[next(iter(variants))]
        finally:
            _active.sources = outer
            for argument in arguments:  # nothing more may be learnt, and no array kept alive
                argument.origin = Source()
