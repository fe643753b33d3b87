"""The first step of every call: tracing the user's functions, as they are at that moment."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.trees import Layout
from .._jax.sparse import scipy_products
from .._jax.tracing import HoldsUserCode, Traced
from .players import HasPlayers, Players
from .problem import VI


def working_dtype(problem: VI, u0: Any, args: Any) -> Any:
    """The dtype of `u0`; if it has no floating one of its own, that of the problem's arrays."""
    for tree in (u0, (problem, args)):
        dtypes = [
            jax.dtypes.canonicalize_dtype(leaf.dtype)
            for leaf in jax.tree.leaves(tree)
            if _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
            if not getattr(leaf, "weak_type", False)
        ]
        if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
            raise TypeError("`u0` must be real: split complex variables into two real parts.")
        if dtypes:
            return np.dtype("f8" if any(dtype.itemsize == 8 for dtype in dtypes) else "f4")
    return jax.dtypes.canonicalize_dtype(float)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


class TracedVI(VI):
    """A problem that holds its `args`, and calls no code of the user's.

    Attributes:
        layout: That of the variable, in the working dtype.
        strongly_monotone: Whether the operator's own class vouches for that.
        players: Those of a game, or None.
    """

    layout: Layout = eqx.field(static=True)
    strongly_monotone: bool = eqx.field(static=True)
    players: Players | None

    def __init__(self, problem: VI, layout: Layout, args: Any, operator: Any = None) -> None:
        self.layout, u = layout, layout.abstract()
        self.operator = operator or self.trace("operator", problem.operator, args)
        self.domain = problem.domain and problem.domain._traced(u)
        self.regularizer = problem.regularizer and problem.regularizer._traced(u)
        self.constraints = tuple(
            constraint._traced(functools.partial(self.trace, f"constraints[{i}]", args=args), u)
            for i, constraint in enumerate(problem.constraints)
        )
        self.strongly_monotone = "_strongly_monotone" in vars(type(problem.operator))
        game = problem.operator
        self.players = game._players(u, args) if isinstance(game, HasPlayers) else None
        self.sparsity, self.has_aux = problem.sparsity, problem.has_aux

    def trace(self, name: str, fn: Callable[[Any, Any], Any], args: Any) -> Traced:
        """Trace `fn(u, args)`, and say which function it was if that fails."""
        try:
            with scipy_products():
                return Traced(fn, (self.layout.abstract(),), args)
        except Exception as error:
            given = "None" if args is None else Layout.of(args, self.layout.dtype)
            note = f"`{name}` was called with two arguments: u of {self.layout}, and args {given}."
            error.add_note(note)
            raise

    def trace_options(self, options: Any) -> Any:
        """A pytree of solvers and the like, with the user's functions in them traced."""

        def holds_code(node: Any) -> bool:
            return isinstance(node, HoldsUserCode)

        def walk(node: Any) -> Any:
            if not holds_code(node):
                return node
            node = node._traced(self.layout.abstract(), self._multipliers)
            return jax.tree.map(walk, node, is_leaf=lambda x: x is not node and holds_code(x))

        if not any(map(holds_code, jax.tree.leaves(options, is_leaf=holds_code))):
            return options
        return jax.tree.map(walk, options, is_leaf=holds_code)

    def _multipliers(self) -> tuple[Any, ...]:
        """Their shapes, with that of a hidden one."""
        u = self.layout.abstract()
        values = jax.eval_shape(
            lambda c, u: [each._theta(u, None) for each in c], self.constraints, u
        )
        return Layout.of((*values, *[u] * self._hides_regularizer), self.layout.dtype).abstract()


def layout_of(problem: VI, u0: Any, args: Any) -> Layout:
    if not all(_is_array(leaf) or eqx.is_array_like(leaf) for leaf in jax.tree.leaves(u0)):
        raise TypeError(f"`u0` must be a number, an array or a pytree of them, got {u0!r}.")
    layout = Layout.of(u0, working_dtype(problem, u0, args))
    if layout.size == 0:
        raise ValueError(f"`u0` must hold at least one number, got {u0!r}.")
    return layout


def traced(problem: VI, u0: Any, args: Any) -> TracedVI:
    if isinstance(problem, TracedVI):
        return problem
    return TracedVI(problem, layout_of(problem, u0, args), args)
