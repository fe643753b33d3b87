"""A hashable summary of a traced program. Programs with equal summaries compute the same values
and the same derivatives."""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .programs import apply, is_literal, opened

RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_DEEPEST_RULE = 4  # a rule may call another, and that one another, without end

_of_jitted: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Incomparable(Exception):
    """A derivative rule holds something that a kept program could not follow."""


@dataclasses.dataclass(frozen=True, eq=False)
class Same:
    """Equal only for one object, which it keeps alive so that its address is not reused."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Same) and other.value is self.value


def hashable(item: Any) -> Any:
    try:
        hash(item)
    except TypeError:
        return Same(item)
    return type(item), item


def digest(program: Any, blank: Callable[[Any], bool] = lambda _: False) -> Any:
    """Leaves out the constants of `program` itself, and its literals for which `blank` holds."""
    return _of_jaxpr(opened(program), (), blank)


def digest_with_constants(program: Any) -> Any:
    return _of(program, ())


def _of_jaxpr(jaxpr: Any, rules: tuple[Any, ...], blank: Callable[[Any], bool] | None) -> Any:
    """`rules` holds the functions whose rules led here."""
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Any:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(var.aval for var in variables)

    def name(var: Any) -> Any:
        if not is_literal(var):
            return numbers[var]
        return var.aval, None if blank and blank(var) else np.asarray(var.val).tobytes()

    parts = [define(jaxpr.constvars), define(jaxpr.invars)]
    for eqn in jaxpr.eqns:
        operands = tuple(map(name, eqn.invars))
        parts.append((eqn.primitive, operands, _of_parameters(eqn, rules), define(eqn.outvars)))
    return *parts, tuple(map(name, jaxpr.outvars))


def _of_parameters(eqn: Any, rules: tuple[Any, ...]) -> Any:
    name, parameters = eqn.primitive.name, eqn.params
    if name == "jit":  # JAX keeps these traces, so the user's own call would see no change either
        body = parameters["jaxpr"]
        known = _of_jitted.setdefault(body, {})
        if rules not in known:
            try:
                parts = _of_jaxpr(opened(body), rules, None), *map(Same, body.consts)
                known[rules] = _Hashed(parts)
            except Incomparable:
                known[rules] = object()
        return known[rules]
    if name not in RULES:
        return tuple((key, _of(value, rules)) for key, value in parameters.items())
    function = _of(parameters.get("call_jaxpr") or parameters["call"], rules)
    if function in rules or len(rules) == _DEEPEST_RULE:
        return function
    return function, _of(_rule(eqn), (*rules, function))


class _Hashed(tuple[Any, ...]):
    """A tuple that is hashed once."""

    def __init__(self, items: Any) -> None:
        self._hash = super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def _rule(eqn: Any) -> Any:
    """The trace of what a function's own rule does, or else the kind of error that it raises."""
    name, fixed = eqn.primitive.name, eqn.params.get("num_consts", 0)
    operands = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    real = [i for i, x in enumerate(operands) if i >= fixed and jnp.issubdtype(x, jnp.inexact)]

    def use(operands: list[Any]) -> Any:
        def call(moving: dict[int, Any]) -> list[Any]:
            results = apply(eqn, [moving.get(i, x) for i, x in enumerate(operands)])
            return [y for y in results if jnp.issubdtype(y.dtype, jnp.inexact)]

        at = {i: operands[i] for i in real}
        if name == "custom_jvp_call":
            return jax.jvp(call, (at,), (at,))
        if name == "custom_vmap_call":
            return jax.vmap(call)(jax.tree.map(lambda x: jnp.stack([x, x]), at))
        values, pullback = jax.vjp(call, at)
        return values, pullback(values)

    try:
        return jax.make_jaxpr(use)(operands)
    except jax.errors.UnexpectedTracerError:
        raise Incomparable from None
    except Exception as error:  # a solve that needs the rule will raise this again
        return type(error)


def _of(item: Any, rules: tuple[Any, ...]) -> Any:
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(_of_array, getattr(item, "consts", ())))
        return _of_jaxpr(opened(item), rules, None), constants
    if isinstance(item, tuple | list):
        return tuple(_of(part, rules) for part in item)
    return hashable(item)


def _of_array(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        raise Incomparable
    if isinstance(array, jax.Array):
        return Same(array)
    # JAX reuses its float32 copy of a float64 array while that lives, even if the array changes.
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise Incomparable
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()
