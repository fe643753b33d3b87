"""What a program shows before it runs: whether it is affine, its derivatives, its cost."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend import core

from .._jax.programs import REARRANGING, equations, is_inexact, is_literal, jit_body, opened

T = TypeVar("T")

BILINEAR = frozenset(
    "bcoo_dot_general bcsr_dot_general conv_general_dilated coo_matvec csr_matvec dot_general "
    "mul".split()
)
_LINEAR = REARRANGING | frozenset(
    "add add_any complex conj cumsum device_put fft imag real reduce_sum reduce_window_sum scatter "
    "scatter-add scatter-sub sub".split()
)
_ENTRYWISE = frozenset(
    "abs add and clamp convert_element_type copy div eq ge gt le lt max min mul ne neg not or "
    "select_n sign sub".split()
)
_CONSTANT, _AFFINE, _CURVED = range(3)
NO_RULE = TypeError, ValueError, NotImplementedError  # what JAX raises for a missing derivative


def _propagated(
    program: Any,
    inputs: Sequence[T],
    constant: T,
    rule: Callable[[Any, list[T]], list[T]],
    body: Callable[[Any], Any] = jit_body,
) -> list[T]:
    """Carry labels from the inputs of a program to its results, into each call that has a `body`.

    `rule` labels the results of an equation, unless all its operands are `constant`.
    """
    jaxpr = opened(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[T]:
        return [constant if is_literal(var) else known.get(var, constant) for var in variables]

    for eqn in jaxpr.eqns:
        if any(labels := read(eqn.invars)):
            inner = body(eqn)
            found = (
                rule(eqn, labels)
                if inner is None
                else _propagated(inner, labels, constant, rule, body)
            )
            known.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _degrees(eqn: Any, degrees: list[int]) -> list[int]:
    name, degree = eqn.primitive.name, _CURVED
    if name in _LINEAR or (name == "div" and not degrees[1]):
        degree = max(degrees)
    elif name in BILINEAR:
        degree = min(sum(degrees), _CURVED)
    return [degree if is_inexact(var) else _CURVED for var in eqn.outvars]


def is_affine(fn: Callable[[Array], Array], x: Array) -> bool:
    """True only if `fn` is built from linear operations. A constant derivative is not enough, as
    `floor` shows."""
    return max(_propagated(jax.make_jaxpr(fn)(x), [_AFFINE], _CONSTANT, _degrees)) <= _AFFINE


def _sources(eqn: Any, sources: list[set[int]]) -> list[set[int]]:
    """The inputs that each result reads in its own place; -1 stands for reading any other place."""
    moving = [var for var, source in zip(eqn.invars, sources, strict=True) if source]
    in_place = len({var.aval.shape for var in (*moving, *eqn.outvars)}) == 1
    found = set().union(*sources) if eqn.primitive.name in _ENTRYWISE and in_place else {-1}
    return [found] * len(eqn.outvars)


def _value_body(eqn: Any) -> Any:
    return eqn.params["call_jaxpr"] if eqn.primitive.name == "custom_jvp_call" else jit_body(eqn)


def is_entrywise(fn: Callable[[Any], Any], u: Any) -> bool:
    """True only if each entry of `fn(u)`, a pytree like `u`, reads just the same entry of `u`."""
    own = [{index} for index in range(len(jax.tree.leaves(u)))]
    found = _propagated(jax.make_jaxpr(lambda u: fn(u))(u), own, set(), _sources, _value_body)
    return all(source <= allowed for source, allowed in zip(found, own, strict=True))


def work(fn: Callable[[Array], Array], x: Array) -> int:
    """Roughly how many array entries one call reads."""
    return sum(
        max((math.prod(getattr(var.aval, "shape", ())) for var in eqn.invars), default=0)
        for eqn in equations(jax.make_jaxpr(fn)(x))
        if not any(True for _ in core.jaxprs_in_params(eqn.params))
    )


def has_forward_mode(fn: Callable[[Array], Array], x: Array) -> bool:
    """Whether a batch of Jacobian-vector products can be taken.

    A callback need not be in the way: it may only check values, or have a `custom_jvp`.
    """

    def products(at: Array) -> Array:
        return jax.vmap(lambda v: jax.jvp(fn, (at,), (v,))[1])(at[None])

    try:
        program = jax.make_jaxpr(products)(x)
    except NO_RULE:
        return False
    return not any(eqn.primitive.name == "custom_lin" for eqn in equations(program))


def has_reverse_mode(fn: Callable[[Array], Array], x: Array) -> bool:
    """Whether a vector-Jacobian product can be taken. A loop of unknown length is in the way."""
    try:
        jax.eval_shape(lambda at: jax.vjp(fn, at)[1](fn(at)), x)
    except NO_RULE:
        return False
    return True
