"""Derivatives in which an infinite slope harms only what really moves along it.

Autodiff multiplies a zero tangent by the infinite slope of √u at 0, and the NaN then spreads to
every entry, in reverse mode to every parameter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax.programs import apply, equations, interpret, is_inexact, is_literal


def _may_scale(eqn: Any) -> bool:
    return eqn.primitive.name in ("mul", "div") and not any(map(is_literal, eqn.invars))


def guarded(linear: Callable[..., Any], *like: Any, strict: bool = False) -> Callable[..., Any]:
    """The linear map with each slope that is not finite taken as zero.

    With `strict`, such a slope is kept wherever its tangent is not zero. That map is no longer
    linear; a finite result from it shows that the zeros did not matter.
    """
    program, shapes = jax.make_jaxpr(lambda *args: linear(*args), return_shape=True)(*like)
    if not any(map(_may_scale, equations(program))):
        return linear

    def rule(eqn: Any, operands: list[Any], moving: list[bool]) -> tuple[list[Any], bool]:
        dividing = eqn.primitive.name == "div"
        scaling = _may_scale(eqn) and sum(moving) == 1 and is_inexact(eqn.outvars[0])
        if not scaling or (dividing and moving[1]):
            return apply(eqn, operands), any(moving)
        tangent, slope = operands if moving[0] else operands[::-1]
        if strict:
            result = apply(eqn, operands)[0]
            return [jnp.where(tangent == 0, jnp.zeros_like(result), result)], True
        sound = jnp.abs(slope) > 0 if dividing else jnp.isfinite(slope)
        slope = jnp.where(sound, slope, jnp.full_like(slope, jnp.inf if dividing else 0))
        return apply(eqn, [tangent, slope] if moving[0] else [slope, tangent]), True

    def run(*tangents: Any) -> Any:
        leaves = jax.tree.leaves(tangents)
        results = interpret(program, leaves, [True] * len(leaves), rule)[0]
        return jax.tree.structure(shapes).unflatten(results)

    return run
