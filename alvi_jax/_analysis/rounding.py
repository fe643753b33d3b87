"""Running a function at a perturbed point, in ways that show the size of its terms.

Differences in u alone would mislead. They cannot show that exp(u) - 1 is the difference of two
terms of size 1, and they take u for a large term of exp(u - origin).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import LONGEST_CONSTANT, pick, probe
from .._jax.lapack import serialised
from .._jax.programs import apply, equations, interpret, is_inexact, is_real, jit_body
from .structure import BILINEAR, REARRANGING

SEEDS = 4  # of perturbations
_EXACT = REARRANGING | {"abs", "max", "min", "stop_gradient"}
_ADDING = ("add", "add_any", "sub")
_SUMMING = (BILINEAR - {"mul"}) | {"cumsum", "reduce_sum", "scatter-add"}
_PIECEWISE_LINEAR = _EXACT | {*_ADDING, "clamp", "reduce_max", "reduce_min", "scatter"}
_POLYNOMIAL = BILINEAR | {"square"}
_JUMPING = ("ceil", "floor", "round", "sign")
_UNDERFLOWING = ("erfc", "exp", "exp2", "logistic", "pow")
_INNER = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}

# How a value depends on the inputs. A coordinate is an input in another unit or from another
# origin, a term is a nonlinear function, and within a sum large terms may have cancelled.
_CONSTANT, _COORDINATE, _TERM, _SUM = range(4)


class _Mark(NamedTuple):
    kind: int
    rounded: bool
    limited: bool = False  # whether a shift or a nonlinearity lies on the way to it


_EXACT_CONSTANT = _Mark(_CONSTANT, False)


class Perturbation(NamedTuple):
    rounding: Any  # the terms of each sum are changed by about this fraction
    limit: Any  # the largest relative move of a shifted input, or of a nonlinearity's argument
    least: Any  # the least result of a function that could underflow
    seed: Any


def _decides(eqn: Any) -> bool:
    """Whether an equation turns real numbers into a choice."""
    if eqn.effects or not any(map(is_real, eqn.invars)):
        return False
    return eqn.primitive.name in _JUMPING or not any(map(is_inexact, eqn.outvars))


def _body(eqn: Any) -> Any:
    """A call that holds a loop is a solver, whose start and steps say nothing of its result."""
    key = _INNER.get(eqn.primitive.name)
    body = jit_body(eqn) if key is None else serialised(eqn.params[key])
    looping = body is not None and any(e.primitive.name == "while" for e in equations(body))
    return None if looping else body


def _is_curved(eqn: Any, marks: list[_Mark]) -> bool:
    name, moving = eqn.primitive.name, sum(mark.kind != _CONSTANT for mark in marks)
    if name in BILINEAR or name == "div":
        return moving > 1 or (name == "div" and marks[1].kind != _CONSTANT)
    return moving > 0 and name not in _PIECEWISE_LINEAR | _SUMMING and not _decides(eqn)


def _result_mark(eqn: Any, marks: list[_Mark]) -> _Mark:
    name, kinds = eqn.primitive.name, [mark.kind for mark in marks if mark.kind != _CONSTANT]
    if _decides(eqn):
        return _EXACT_CONSTANT
    rounded = name not in _EXACT or any(mark.rounded for mark in marks)
    curved = _is_curved(eqn, marks)
    limited = curved or _shifts(eqn, marks) or any(mark.limited for mark in marks)
    if kinds and (name in _SUMMING or (name in _ADDING and kinds != [_COORDINATE])):
        return _Mark(_SUM, rounded, limited)
    return _Mark(_TERM if curved else max(kinds, default=_CONSTANT), rounded, limited)


def _shifts(eqn: Any, marks: list[_Mark]) -> bool:
    """Whether an equation measures a coordinate from a constant, or from another coordinate."""
    adds = eqn.primitive.name in _ADDING and is_real(eqn.outvars[0])
    return adds and max(mark.kind for mark in marks) == _COORDINATE


class Perturbed:
    """`fn`, to be run near the point `at`. Branches stay as they are there, so a jump adds nothing.

    Only its first argument has an arbitrary origin.

    Attributes:
        value: That at `at`.
        is_plain: Whether it is linear and has nothing to limit.
        may_fade: Whether it is more than piecewise polynomial, and so may only tend to zero.
        is_opaque: Whether it has a loop or a callback, whose errors may be far above rounding.
    """

    def __init__(self, fn: Callable[..., Any], *at: Array) -> None:
        self._program, shapes = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*at)
        self._treedef = jax.tree.structure(shapes)
        self._known: list[Any] = []  # the operands and results of each equation at `at`
        self.may_fade, self._sums = False, 0
        names = {eqn.primitive.name for eqn in equations(self._program)}
        self.is_opaque = any(name == "while" or "callback" in name for name in names)

        def record(eqn: Any, operands: list[Any], marks: list[Any]) -> tuple[list[Any], Any]:
            name, results, curved = eqn.primitive.name, apply(eqn, operands), _is_curved(eqn, marks)
            self._known.append((operands, results))
            self._sums += name in _ADDING
            polynomial = name in _POLYNOMIAL or (name == "integer_pow" and eqn.params["y"] >= 0)
            self.may_fade |= curved and not polynomial
            return results, _result_mark(eqn, marks)

        results, marks = self._run(at, record)
        self.value = self._treedef.unflatten(results)
        self.is_plain = not any(mark and mark.limited for mark in marks)

    def _run(self, inputs: tuple[Array, ...], rule: Any) -> tuple[list[Any], list[Any]]:
        def marked(eqn: Any, operands: list[Any], marks: list[Any]) -> tuple[list[Any], Any]:
            return rule(eqn, operands, [mark or _EXACT_CONSTANT for mark in marks])

        marks: list[Any] = [_Mark(_TERM if i else _COORDINATE, False) for i in range(len(inputs))]
        return interpret(self._program, inputs, marks, marked, _body)

    def __call__(self, inputs: tuple[Array, ...], by: Perturbation) -> Any:
        known, slots, dtype = iter(self._known), iter(range(2 * self._sums)), inputs[0].dtype
        errors = by.rounding * _signs(2 * self._sums + 1, dtype, 16, by.seed)

        def with_error(term: Array, error: Array) -> Array:
            return term + term * error.astype(term.dtype)

        def limited(value: Array, reference: Array) -> Array:
            reach = by.limit.astype(reference.dtype) * jnp.abs(reference)
            near = jnp.clip(value, reference - reach, reference + reach)
            return jnp.where((by.limit < jnp.inf) & jnp.isfinite(reference), near, value)

        def rule(eqn: Any, operands: list[Any], marks: list[Any]) -> tuple[list[Any], Any]:
            (old, old_results), mark = next(known), _result_mark(eqn, marks)
            if _decides(eqn):
                return old_results, mark
            name, real = eqn.primitive.name, [i for i, v in enumerate(eqn.invars) if is_real(v)]
            for i in (i for i in real if marks[i].kind == _SUM and _is_curved(eqn, marks)):
                operands[i] = limited(operands[i], old[i])
            if name in _ADDING:
                for i in (i for i in real if marks[i].rounded):
                    operands[i] = with_error(operands[i], errors[next(slots)])
            elif name in _SUMMING and real:
                i = real[-1] if name == "scatter-add" else min(real, key=lambda i: _size(eqn, i))
                term = jnp.asarray(operands[i])
                error = by.rounding * _signs(term.size, dtype, 32, by.seed)
                operands[i] = with_error(term, error.reshape(term.shape))
            results = apply(eqn, operands)
            if _shifts(eqn, marks):
                results = [limited(results[0], old_results[0])]
            if name in _UNDERFLOWING and mark.kind and real:
                least = by.least.astype(results[0].dtype)
                results = [jnp.where(jnp.abs(results[0]) < least, least, results[0])]
            return results, mark

        return self._treedef.unflatten(self._run(inputs, rule)[0])


def _signs(size: int, dtype: Any, first: int, seed: Any) -> Array:
    """Short ones come from a table, as XLA would repeat the hash in each kernel that reads one."""
    like = jnp.zeros(size, dtype)
    if size > LONGEST_CONSTANT:
        return probe(like, first + seed)
    return pick(jnp.stack([probe(like, first + each) for each in range(SEEDS)]), seed)


def _size(eqn: Any, index: int) -> int:
    return eqn.invars[index].aval.size
