"""A user's function, traced now, as a pytree that `compiled` can look a program up by."""

import abc
import collections
import copy
import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._common.trees import join_leaves, split_leaves
from .arguments import treat_as_constant
from .control import full_precision
from .digest import RULES, Incomparable, digest, digest_with_constants, hashable
from .programs import equations, is_literal

_REMEMBERED = 256  # programs whose literals are watched

# For each program without its literals: their first values, with None for those that have changed.
_literals: collections.OrderedDict[Any, list[bytes | None]] = collections.OrderedDict()
_lock = threading.Lock()


def is_number(leaf: Any) -> bool:
    """Whether a leaf is traced. Integers may set shapes, so they are not."""
    return isinstance(leaf, float | jax.ShapeDtypeStruct) or eqx.is_array(leaf)


class Program:
    """Equal to another if their traces are.

    Attributes:
        key: None for a trace that cannot be compared, whose compiled program must not be kept.
        rules: Summarises the derivative rules as they are now. JAX calls some of them late.
    """

    def __init__(self, run: Any, key: Any, rules: Callable[[], Any] = lambda: None) -> None:
        self.run, self.key, self.rules, self._hash = run, key, rules, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        comparable = isinstance(other, Program) and self.key is not None
        return self is other or (comparable and self.key == other.key)

    @classmethod
    def of_call(cls, fn: Callable[..., Any], *example: Any) -> "Program":
        """Only for comparing: `fn` is called again when its program is compiled."""
        leaves, treedef = jax.tree.flatten(example)
        numbers, others = split_leaves(leaves, is_number)

        def call(numbers: list[Any]) -> Any:
            return fn(*treedef.unflatten(join_leaves(numbers, others)))

        try:
            return cls(None, digest_with_constants(jax.make_jaxpr(call)(numbers)))
        except Incomparable:
            return cls(None, None)


class Traced(eqx.Module):
    """What `fn(*inputs, *bound)` computes at this moment, as a function of `inputs`.

    Its leaves are the numbers that it reads. Arguments after the inputs are ignored, so it can
    stand in for `fn`.
    """

    given: list[Any]  # from the pytrees `fn` and `bound`
    captured: list[Any]  # from anywhere else, such as a closure, a global or an attribute
    _program: Program = eqx.field(static=True)
    arity: int = eqx.field(static=True)

    def __init__(
        self, fn: Callable[..., Any], inputs: tuple[Any, ...], *bound: Any, may_fail: bool = False
    ) -> None:
        """With `may_fail`, an error is raised only if the function comes to be used."""
        leaves, treedef = jax.tree.flatten((fn, bound))
        (self.given, others), self.arity = split_leaves(leaves, is_number), len(inputs)

        def call(given: list[Any], _: list[Any], inputs: tuple[Any, ...]) -> Any:
            fn, bound = treedef.unflatten(join_leaves(given, others))
            return fn(*inputs, *bound)

        try:
            self._program, used, self.captured = _trace(call, self.given, inputs)
            self.given = [self.given[index] for index in used]
        except Incomparable:
            self._program, self.captured = Program(call, None), []
        except Exception as error:
            if not may_fail:
                raise
            self._program, self.captured = Program(call, type(error)), []

    def __call__(self, *arguments: Any) -> Any:
        for array in self.captured:
            treat_as_constant(array)
        return self._program.run(self.given, self.captured, arguments[: self.arity])


class HoldsUserCode(eqx.Module):
    """An option, such as a solver, that may call a user's function."""

    _program: Program | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def _traced(self, u: Any, multipliers: Callable[[], Any]) -> Any:
        """A copy in which that function is a `Traced`, or else whose `_program` is its trace.

        `u` and the result of `multipliers` hold shapes alone.
        """

    def _with(self, **fields: Any) -> Any:
        twin = copy.copy(self)
        vars(twin).update(fields)
        return twin


def _trace(
    call: Callable[..., Any], given: list[Any], inputs: tuple[Any, ...]
) -> tuple[Program, list[int], list[Any]]:
    """The program, which of `given` it reads, and the arrays that it captured."""
    results: list[Any] = []

    # JAX caches traces by a function's identity, so this must be a new one.
    def flat(given: list[Any], inputs: tuple[Any, ...]) -> list[Any]:
        leaves, treedef = jax.tree.flatten(call(given, [], inputs))
        arrays, others = split_leaves(leaves, eqx.is_array_like)
        results[:] = treedef, others
        return arrays

    with full_precision():
        closed = jax.make_jaxpr(flat)(given, inputs)
    (treedef, others), jaxpr = results, closed.jaxpr
    read = {var for var in _operands(jaxpr) if not is_literal(var)}
    used = [index for index in range(len(given)) if jaxpr.invars[index] in read]
    invars = [*(jaxpr.invars[index] for index in used), *jaxpr.invars[len(given) :]]
    jaxpr, key, lifted = _with_literals_lifted(_replaced(jaxpr, invars=invars))
    # Copies, since the solve may still be running when the user changes the array.
    captured = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]

    def run(given: list[Any], captured: list[Any], inputs: tuple[Any, ...]) -> Any:
        arrays = jax.core.eval_jaxpr(jaxpr, captured, *given, *jax.tree.leaves(inputs))  # pyright: ignore[reportAttributeAccessIssue]
        return treedef.unflatten(join_leaves(arrays, others))

    has_rules = functools.cache(lambda: any(e.primitive.name in RULES for e in equations(jaxpr)))
    key = key, jax.tree.structure(inputs), treedef, tuple(map(hashable, others))
    program = Program(run, key, lambda: has_rules() and digest(jaxpr))
    return program, used, captured + lifted


def _operands(jaxpr: Any) -> list[Any]:
    return [var for eqn in jaxpr.eqns for var in eqn.invars] + list(jaxpr.outvars)


def _replaced(jaxpr: Any, **changes: Any) -> Any:
    return jaxpr.replace(**changes, debug_info=jaxpr.debug_info.with_unknown_names())


def _is_real_literal(var: Any) -> bool:
    return is_literal(var) and jnp.issubdtype(var.aval.dtype, jnp.floating)


def _with_literals_lifted(jaxpr: Any) -> tuple[Any, Any, list[np.ndarray]]:
    """Numbers are compiled in until they are seen to change, and are arguments from then on.

    Returns the new program, its digest, and the values of its new constants.
    """
    outline = digest(jaxpr, blank=_is_real_literal)
    values = [np.array(v.val, v.aval.dtype) for v in _operands(jaxpr) if _is_real_literal(v)]
    now = [value.tobytes() for value in values]
    name = hash(outline), len(now)
    with _lock:
        first = _literals.pop(name, now)
        kept = [old if old == new else None for old, new in zip(first, now, strict=True)]
        _literals[name] = kept
        while len(_literals) > _REMEMBERED:
            _literals.popitem(last=False)
    pairs, constvars, lifted = iter(zip(values, kept, strict=True)), list(jaxpr.constvars), []

    def renewed(var: Any) -> Any:
        if not _is_real_literal(var):
            return var
        value, steady = next(pairs)
        if steady is not None:
            return core.Literal(value, var.aval)
        constvars.append(core.Var(var.aval))
        lifted.append(value)
        return constvars[-1]

    eqns = [eqn.replace(invars=list(map(renewed, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(renewed, jaxpr.outvars))
    jaxpr = _replaced(jaxpr, constvars=constvars, eqns=eqns, outvars=outvars)
    return jaxpr, (outline, tuple(kept)), lifted
