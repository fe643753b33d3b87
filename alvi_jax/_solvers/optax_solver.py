"""Any Optax optimizer as a solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, norm
from .._jax.control import replace, select
from .._jax.tracing import HoldsUserCode, Program
from .._model.kkt import KKT, Point
from .parts.lifted import RETREAT, first_step, project, secant_step
from .parts.single_loop import AbstractSingleLoop, State, first_state, moved

_RATE = 0.35  # the default learning rate times the slope; optimistic steps need less than 1/2
_GROWTH = 1.05  # of s in one step; an optimizer's memory needs it to change slowly
_LEAD = 4.0  # s over the user's learning rate; at 1, an optimistic step bounces off a bound


def _as_tree(kkt: KKT, w: Array) -> Any:
    x, p = kkt.split(w)
    return (kkt.value(x), kkt.dual.layout.unflatten(p)) if kkt.m else kkt.value(x)


class OptaxSolver(AbstractSingleLoop, HoldsUserCode):
    """An Optax optimizer, such as `optax.optimistic_adam_v2(1e-2)`: one evaluation of G a step.

    On a problem that is only an operator, the optimizer gets G as its gradient. Otherwise it gets
    (w - prox(w - s F(w))) / s, where w holds the variables and the multipliers, F is their
    operator and s is a few times the learning rate. Each iterate is projected. That vanishes just
    at solutions, so an optimizer that rescales each entry, as Adam does, keeps the right fixed
    points on any set.

    Args:
        optimizer: An `optax.GradientTransformation` that needs only gradients and parameters. The
            parameters are `u`, or `(u, multipliers)` if there are any. The default is optimistic
            gradient descent, with a learning rate that follows the local slope.
    """

    optimizer: Any = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        methods = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, methods)):
            raise TypeError(
                f"`optimizer` must be an Optax optimizer such as `optax.sgd(0.1)`, "
                f"got {self.optimizer!r}."
            )

    def _transformation(self) -> Any:
        import optax  # slow to import, and nothing else needs it

        return optax.optimistic_gradient_descent(1.0) if self.optimizer is None else self.optimizer

    def _start(self, parameters: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            state = self._transformation().init(parameters)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def _update(self, gradient: Any, state: Any, parameters: Any) -> tuple[Any, Any]:
        with jax.numpy_dtype_promotion("standard"):
            update, new = self._transformation().update(gradient, state, parameters)
        return update, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, state)

    def _traced(self, u: Any, multipliers: Callable[[], Any]) -> "OptaxSolver":
        if self.optimizer is None:
            return self
        p = multipliers()
        w = (u, p) if any(leaf.size for leaf in jax.tree.leaves(p)) else u
        try:
            program = Program.of_call(lambda w: self._update(w, self._start(w), w), w)
        except TypeError as error:
            raise ValueError(
                "`optimizer` must work from gradients and parameters alone, as a VI has no "
                "objective. Use `OptaxSolver()`, or `Newton()` for a second-order method."
            ) from error
        return self._with(_program=program)

    def _init(self, kkt: KKT, start: Point) -> State:
        return first_state(start, first_step(kkt, start), self._start(_as_tree(kkt, start.w)))

    def _step(self, kkt: KKT, state: State) -> State:
        old, s, state = state.point, state.step, replace(state, evals=state.evals + 1)
        z = old.w - s * old.field
        image = kkt.prox(z, s)
        # Each form is exact where it is used: the first if the prox does little, as for a small
        # force, and the second if it takes up most of the force.
        blocked = jnp.abs(z - image) > jnp.abs(old.w - image)
        gradient = jnp.where(blocked, (old.w - image) / s, old.field + (z - image) / s)
        update, memory = self._update(_as_tree(kkt, gradient), state.memory, _as_tree(kkt, old.w))
        update = kkt.primal.layout.flatten(update)  # which joins all the leaves
        if self.optimizer is None:
            update, wanted = _RATE * s * update, _GROWTH * s
        else:  # a long s would shrink the gradient near a bound, and starve the optimizer
            rate = divide(*map(norm, jax.lax.stop_gradient((update, gradient))), default=s)
            wanted = jnp.clip(_LEAD * finite_or(rate), s / _GROWTH, _GROWTH * s)
        new = kkt.at(project(kkt, old.w + update * RETREAT ** state.failures.astype(s.dtype)))
        ahead = moved(state, new, jnp.minimum(wanted, secant_step(old, new, s)), memory)
        return select(new.finite, ahead, replace(state, failures=state.failures + 1))

    @property
    def _has_own_steps(self) -> bool:
        return self.optimizer is None
