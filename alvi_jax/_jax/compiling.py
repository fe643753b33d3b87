"""A `jit` for the entry points, whose cache is bounded.

It is never stale, provided that a user's function reaches it only as a `Traced`.
"""

import collections
import functools
import gc
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from .._common.trees import StaticFunction, join_leaves, split_leaves
from .arguments import Variants
from .control import full_precision
from .digest import hashable
from .interrupts import padded, run_interruptibly
from .platforms import on_platform, platform_of
from .programs import largest_array
from .tracing import HoldsUserCode, Program, Traced, is_number
from .workarounds import QUICK_COMPILE, UNOPTIMISED, is_outermost

T = TypeVar("T")
Lazy = Callable[..., tuple[T, Any]]

# A program holds about 25 MB and some hundreds of memory maps, of which a process may have 65,530.
_KEPT_PROGRAMS = 32
_TINY = 256  # entries in the largest array of a program that is not worth optimising

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


def _finished(jitted: Any, *args: Any) -> Any:
    return run_interruptibly(lambda: jitted(*args)) if is_outermost() else jitted(*args)[0]


class _Executable(Generic[T]):
    """A jitted function of the numbers among its arguments."""

    def __init__(
        self, run: Callable[[bool, list[Any]], Any], programs: list[Program], platform: str
    ) -> None:
        self._platform = platform
        self._rules = [(program, program.rules()) for program in programs]
        self._local = local = threading.local()
        self._variants = variants = Variants()

        def solve(quick: bool, variant: object, numbers: list[Any]) -> Any:
            with variants.watching(variant, local.numbers, numbers), full_precision():
                with on_platform(platform):
                    return padded(run(quick, numbers))

        # Under a transformation, no result can be looked at.
        self._quick = is_outermost() and not jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]
        options = QUICK_COMPILE if self._quick else None
        self._jitted = jax.jit(solve, static_argnums=(0, 1), compiler_options=options)
        self._unoptimised = jax.jit(solve, static_argnums=(0, 1), compiler_options=UNOPTIMISED)
        self._is_tiny: dict[Any, bool] = {}

    def is_current(self) -> bool:
        return all(program.rules() == rules for program, rules in self._rules)

    def _opening(self, variant: object, numbers: list[Any]) -> tuple[T, Any]:
        shapes = tuple(getattr(number, "shape", ()) for number in numbers)
        if shapes not in self._is_tiny:  # the two `jit`s share this trace
            traced = self._jitted.trace(True, variant, numbers)
            brief = traced.out_info[0][1] is not None and self._platform == "cpu"
            self._is_tiny[shapes] = brief and largest_array(traced.jaxpr) <= _TINY
        jitted = self._unoptimised if self._is_tiny[shapes] else self._jitted
        return _finished(jitted, True, variant, numbers)

    def __call__(self, numbers: list[Any]) -> T:
        earlier, self._local.numbers = getattr(self._local, "numbers", None), numbers
        try:
            if self._quick:
                result, final = self._opening(self._variants.choose(numbers), numbers)
                if final is None or final:
                    return result
                self._quick = False
            return _finished(self._jitted, False, self._variants.choose(numbers), numbers)[0]
        finally:
            self._local.numbers = earlier


def _call(fn: Lazy[T], args: tuple[Any, ...]) -> T:
    programs: list[Program] = []

    def notice(node: Any) -> bool:
        assert not isinstance(node, StaticFunction), "a user's function must be traced first"
        if isinstance(node, HoldsUserCode | Traced) and node._program is not None:
            programs.append(node._program)
        return False

    leaves, treedef = jax.tree.flatten(args, is_leaf=notice)
    numbers, others = split_leaves(leaves, is_number)
    platform = platform_of(leaves)

    def run(quick: bool, numbers: list[Any]) -> tuple[T, Any]:
        return fn(quick, *treedef.unflatten(join_leaves(numbers, others)))

    if any(program.key is None for program in programs):
        try:
            return _Executable(run, programs, platform)(numbers)
        finally:
            gc.collect()  # nothing of such a trace may outlive its call
    key = fn, treedef, tuple(map(hashable, others)), is_outermost(), platform
    with _lock:
        executable = _programs.pop(key, None)
        if executable is None or not executable.is_current():
            executable = _Executable(run, programs, platform)
        _programs[key] = executable
        while len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return executable(numbers)


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` that traces arrays and Python floats, and holds every other leaf static.

    `equinox.filter_jit` would recompile for each new float. The result must hold only arrays.
    """
    return functools.wraps(fn)(compiled_lazily(lambda _, *args: (fn(*args), None)))


def compiled_lazily(fn: Lazy[T]) -> Callable[..., T]:
    """`compiled` for `fn(quick, *args)`, which returns a result and whether that is final.

    The quick form is tried until it first falls short. It gives None if it is the whole.
    """
    return lambda *args: _call(fn, args)
