"""Traced programs: holding one with its arrays exposed, and running one under changed rules."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

REARRANGING = frozenset(
    "broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice "
    "gather neg pad reshape rev select_n sharding_constraint slice split squeeze stack tile "
    "transpose unstack".split()
)

# From an equation, its operands and their marks, to its results and their one mark.
Rule = Callable[[Any, list[Any], list[bool]], tuple[list[Any], bool]]


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    value: Any


class Closed(eqx.Module):
    """A traced function whose leaves are exactly the arrays that it closed over."""

    arrays: list[Any]
    program: _ByIdentity = eqx.field(static=True)

    def __init__(
        self, fn: Callable[..., Any], *example: Any, rewrite: Callable[[Any], Any] | None = None
    ) -> None:
        # `equinox.filter_closure_convert` would reject arguments that are sharded differently.
        traced: Any = eqx.filter_make_jaxpr(lambda *args: fn(*args))(*example)
        closed, shapes, static = traced
        jaxpr = closed.jaxpr if rewrite is None else rewrite(closed.jaxpr)
        jaxpr = jaxpr.replace(constvars=jaxpr.constvars)  # in JAX 0.12 it would keep their values
        self.arrays = list(closed.consts)
        self.program = _ByIdentity((jaxpr, jax.tree.structure(shapes), static))

    def __call__(self, *args: Any) -> Any:
        jaxpr, treedef, static = self.program.value
        inputs = [leaf for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)]
        outputs = jax.core.eval_jaxpr(jaxpr, self.arrays, *inputs)  # pyright: ignore[reportAttributeAccessIssue]
        return eqx.combine(treedef.unflatten(outputs), static)


def opened(program: Any) -> Any:
    """The jaxpr of a program that may be closed."""
    return getattr(program, "jaxpr", program)


def equations(program: Any) -> Iterator[Any]:
    """Every equation, those of inner programs included."""
    for eqn in opened(program).eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def largest_array(program: Any) -> int:
    sizes = (getattr(var.aval, "size", 0) for eqn in equations(program) for var in eqn.invars)
    return max(sizes, default=0)


def is_literal(var: Any) -> bool:
    return isinstance(var, core.Literal)


def is_real(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.floating)


def is_inexact(var: Any) -> bool:
    """Real or complex, and so able to carry a tangent."""
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)


def jit_body(eqn: Any) -> Any:
    """The program that `eqn` calls, if it is a `jit`."""
    return eqn.params["jaxpr"] if eqn.primitive.name == "jit" else None


def scan_counts(eqn: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in eqn.params:  # JAX 0.10; 0.12 groups the operands in a tree
        return eqn.params["num_consts"], eqn.params["num_carry"]
    fixed, carried, _ = eqn.params["ft_in"].unpack()
    return len(fixed), len(carried)


def apply(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one equation."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    marks: Sequence[bool],
    rule: Rule,
    body: Callable[[Any], Any] = jit_body,
) -> tuple[list[Any], list[bool]]:
    """Run a closed program through `rule`, entering the calls for which `body` gives a program.

    Each value carries a mark whose meaning is the rule's. Constants are unmarked.
    """
    jaxpr = opened(program)
    known = dict(zip(jaxpr.invars, zip(inputs, marks, strict=True), strict=True))
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    known.update((var, (value, False)) for var, value in constants)

    def read(variables: Any) -> tuple[list[Any], list[bool]]:
        pairs = [(var.val, False) if is_literal(var) else known[var] for var in variables]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    for eqn in jaxpr.eqns:
        if (inner := body(eqn)) is not None:
            results, flags = interpret(inner, *read(eqn.invars), rule, body)
        else:
            results, flag = rule(eqn, *read(eqn.invars))
            flags = [flag] * len(results)
        known.update(zip(eqn.outvars, zip(results, flags, strict=True), strict=True))
    return read(jaxpr.outvars)
