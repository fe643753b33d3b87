"""A run of fixed length that reverse mode can pass through, in memory of order √steps."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._jax.control import replace, select
from .._model.kkt import KKT
from .._run import solution as codes
from .._run.driver import Driver, Outcome, Walk
from .._solvers.base import FAILED

_Carry = tuple[Walk, Array, tuple[Array, Array]]  # with its residual, and the best w and its own


def _gate(open_: Array, tree: Any) -> Any:
    """The same values, with derivatives only where `open_`. No NaN gets through a closed gate."""
    return jax.tree.map(
        lambda x: jnp.where(open_, x, stop_gradient(x)) if eqx.is_inexact_array(x) else x, tree
    )


def _guarded_step(driver: Driver, kkt: KKT, alive: Array, state: Any) -> Any:
    """A step whose derivative is the identity if it meets a non-finite value."""
    solver = driver.solver
    trial = stop_gradient(solver._step(*stop_gradient((kkt, state))))
    sound = alive & trial.point.finite & ~jnp.asarray(trial.rejected)

    def merge(new: Array, plain: Array, old: Array) -> Array:
        if not eqx.is_inexact_array(new):
            return new
        return jnp.where(sound, new, jnp.where(plain == old, old, plain))

    return jax.tree.map(merge, solver._step(*_gate(sound, (kkt, state))), trial, state)


def unroll(driver: Driver, kkt: KKT, x0: Array, p0: Array) -> Outcome:
    frozen = stop_gradient(kkt)
    trial = driver.start(frozen, *stop_gradient((x0, p0)))
    startable, moved_inside = trial.monitor.running, trial.monitor.evals > 1
    x0 = jnp.where(startable & moved_inside, trial.start.x, x0)
    run = driver.start(*_gate(startable, (kkt, x0, p0)), retry=False)
    first = stop_gradient(run.monitor)

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        walk, residual, best = carry
        alive = startable & (walk.steps < driver.max_steps) & (residual < jnp.inf)
        walk = driver.stepped(frozen, walk, _guarded_step(driver, kkt, alive, walk.state), first)
        point = stop_gradient(walk.state.point)
        residual = frozen.residual(point)
        best = select(residual < best[1], (point.w, residual), best)
        return select(alive, (walk, residual, best), carry), None

    @jax.checkpoint
    def one_round(carry: _Carry, _: None) -> tuple[_Carry, None]:
        walk = carry[0]._replace(state=driver.solver._adapt(frozen, carry[0].state))
        return jax.lax.scan(step, (walk, *carry[1:]), length=side)[0], None

    side = math.isqrt(max(driver.max_steps - 1, 0)) + 1
    start = run.walk, first.residual, (first.best, first.residual)
    walk, _, best = jax.lax.scan(one_round, start, length=side)[0]

    # The last point has the deepest derivative, so it is preferred to the best one.
    last, state = walk.state.point.w, stop_gradient(walk.state)
    test, search = driver.test(frozen, stop_gradient(run)), stop_gradient(run.search)
    code, yes = jnp.where(state.signal == FAILED, codes.STALLED, codes.MAX_STEPS), jnp.array(True)
    if search is not None:
        guesses = [state.point.p - search.checked_p, state.point.theta]
        search = search.updated(frozen, state.point, guesses, walk.steps, yes, yes)
        code = jnp.where(search.found, codes.INFEASIBLE, code)
    verdict = test.of_last(state.point, walk.steps, code)
    code = jnp.where(startable, verdict.code, first.code)
    # The verdict may be on the last point with its noise set to zero.
    judged = verdict.best + (last - stop_gradient(last)), verdict.quality.residual
    w, residual = select(codes.is_differentiable(code), judged, best)
    quality, evals = verdict.quality._replace(residual=residual), first.evals + verdict.evals
    monitor = replace(verdict, code=code, best=w, quality=quality, evals=evals)
    outcome = driver.finish(frozen, replace(run, walk=walk, monitor=monitor, search=search))
    return _gate(codes.is_differentiable(code), outcome)


@jax.custom_jvp
def raise_in_derivative(tree: Any, code: Array) -> Any:
    """The identity, whose derivative raises if the solve failed, even when the value is unused."""
    return tree


@raise_in_derivative.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    tree, code = primals
    one = codes.raise_if_failed(jnp.ones((), jax.tree.leaves(tree)[0].dtype), code)
    return tree, jax.tree.map(lambda t: one * t, tangents[0])
