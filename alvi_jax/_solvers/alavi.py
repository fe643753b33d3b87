"""ALAVI, from Zhao, Zhu and Zhang, "An Augmented Lagrangian Approach to Conically Constrained
Non-monotone Variational Inequality Problems". Equation numbers are the paper's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice, require_fraction, require_nonnegative, require_positive
from .._common.numerics import divide, eps_of, finite_or, max_norm, norm
from .._jax.compiling import compiled
from .._jax.control import branch, fields_of, replace, select
from .._linalg.estimates import sampled_constants
from .._model.binding import bind
from .._model.kkt import KKT, Point
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .base import CONTINUE, FAILED, AbstractSolver, AbstractState, Request, Traits, count
from .parts import step_control as control
from .parts.lifted import joint_prox, user_rows
from .parts.window import Window, admit

_GOLDEN_ETA = (5**0.5 - 1) / 2  # the least η of Lemma 4.1, which allows the longest α
_MAX_SUBPROBLEM_STEPS = 500
# On α times the curvature. The window allows α L <= 0.81, and their sum must stay under 1.23.
_CURVATURE_LIMIT = 0.4
_SAMPLES, _SAMPLE_MARGIN = 16, 1.1  # sampled constants can only fall short, so they are raised


class State(AbstractState):
    """At the start of step k, `point.x` is u^k. Its multiplier is p^k if the steps are fixed; if
    they adapt it is q^k, which saves a product with the constraint Jacobian."""

    v: Array  # v^k
    p: Array  # p^k
    q: Array  # q^k
    direction: Array  # G(u^k) + ∇Θ(u^k)ᵀq^k
    steps: control.Steps | None
    mean: tuple[Array, Array, Array] | None  # of u and q, and how many terms they hold
    window: Window | None = None  # the present fixed steps, if they backtrack

    @property
    def signal(self) -> Any:
        failed = self.steps is not None and self.steps.failures >= control.MAX_FAILURES
        return CONTINUE if failed is False else jnp.where(failed, FAILED, CONTINUE)

    @property
    def rejected(self) -> Any:
        return self.steps is not None and self.steps.failures > 0

    @property
    def average(self) -> tuple[Array, Array] | None:
        return None if self.mean is None else self.mean[:2]


class ALAVI(AbstractSolver):
    """The augmented Lagrangian method of Zhao, Zhu and Zhang: one evaluation of G a step.

    With no arguments the steps adapt, the constraint rows are scaled and the method restarts
    itself. That mode has no convergence proof. Giving `alpha` runs the paper's method exactly,
    which converges under primal-dual coherence with the steps of `ALAVI.from_constants`.

    Args:
        alpha: The fixed primal step.
        gamma: The fixed dual step, needed with `alpha` if there are constraints.
        eta: The fixed averaging weight, in (0, 1). The default is (√5 - 1) / 2.
        linearize: For nonlinear constraints, whether to take the linearised step of Remark 1
            rather than solve subproblem (27). The default is true for adaptive steps only.
        ergodic: Whether to keep the running averages of u and q, as `Solution.average`.
        backtrack: Whether to halve a fixed step when the slopes that are met put it outside the
            window of Lemma 4.1. The step that showed this is then taken again.
    """

    alpha: Any = None
    gamma: Any = None
    eta: Any = None
    linearize: bool | None = eqx.field(default=None, static=True)
    ergodic: bool = eqx.field(default=False, static=True)
    backtrack: bool = eqx.field(default=False, static=True, kw_only=True)
    _from_constants: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_positive("alpha", self.alpha)
        require_positive("gamma", self.gamma)
        require_fraction("eta", self.eta)
        require_choice("linearize", self.linearize, (None, True, False))
        require_choice("backtrack", self.backtrack, (True, False))
        fixed = self.gamma is not None or self.eta is not None or self.backtrack
        if self.alpha is None and fixed:
            raise ValueError(
                "`gamma`, `eta` and `backtrack` belong to fixed steps: give `alpha` too."
            )

    @classmethod
    def from_constants(
        cls,
        problem: VI | None = None,
        u0: Any = None,
        args: Any = None,
        *,
        lipschitz: Any = None,
        tau: Any = None,
        eta: Any = _GOLDEN_ETA,
        key: Array | None = None,
        **options: Any,
    ) -> "ALAVI":
        """Fixed steps inside the window of Lemma 4.1: γ = 1/(2τ) and α = 1/(2η(γτ² + L + τ)).

        `lipschitz` is L, the Lipschitz constant of G, and `tau` that of the constraints. Any that
        is missing is estimated for `problem` by sampling near `u0`. A sample can only fall short
        of the true constant, so estimates are raised by a tenth, and they turn on `backtrack`.
        """
        require_nonnegative("lipschitz", lipschitz)
        require_nonnegative("tau", tau)
        if isinstance(eta, int | float) and not _GOLDEN_ETA - 1e-3 <= eta < 1:
            raise ValueError(f"`eta` must lie in [{_GOLDEN_ETA:.3f}, 1) for Lemma 4.1, got {eta}.")
        if lipschitz is None or tau is None:
            if problem is None or u0 is None:
                raise ValueError("Give `lipschitz` and `tau`, or `problem` and `u0` to estimate.")
            require_problem(problem)
            key = jax.random.key(0) if key is None else key
            sampled = _sample_constants(traced(problem, u0, args), u0, key)
            exact = lipschitz is not None and not problem.constraints
            options.setdefault("backtrack", not exact)
            lipschitz = _SAMPLE_MARGIN * sampled[0] if lipschitz is None else lipschitz
            tau = _SAMPLE_MARGIN * sampled[1] if tau is None else tau
        lipschitz, tau = 1.0 * jnp.asarray(lipschitz), 1.0 * jnp.asarray(tau)
        alpha = divide(1.0, 2 * eta * (lipschitz + 1.5 * tau), default=1.0)
        return cls(alpha, divide(0.5, tau, default=1.0), eta, _from_constants=True, **options)

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if self.alpha is not None and self.gamma is None and user_rows(kkt).any():
            raise ValueError(
                "`gamma` is needed with `alpha`, because this problem has multipliers. "
                "`ALAVI.from_constants` gives both, and `ALAVI()` needs neither."
            )
        return _Unrolled(**fields_of(self)) if request.unrolled else self

    def _traits(self, kkt: KKT) -> Traits:
        patience, can_unroll = 5000 if self.alpha is None else None, self._is_one_prox(kkt)
        return Traits((("ALAVI", None),), 16 * (kkt.n + kkt.m), patience, can_unroll=can_unroll)

    def _is_one_prox(self, kkt: KKT) -> bool:
        linearize = self.alpha is None if self.linearize is None else self.linearize
        return linearize or kkt.structure.affine_constraints

    def _sizes(self, steps: control.Steps | None, dtype: Any) -> tuple[Array, Array, Array]:
        if steps is not None:
            return steps.alpha, steps.dual_steps, jnp.asarray(control.ETA, dtype)
        alpha, gamma, eta = (
            jnp.asarray(default if value is None else value, dtype)
            for value, default in ((self.alpha, 1.0), (self.gamma, 1.0), (self.eta, _GOLDEN_ETA))
        )
        return alpha, gamma, eta

    def _init(self, kkt: KKT, start: Point) -> State:
        adaptive = self.alpha is None
        steps = control.initial_steps(*jax.lax.stop_gradient((kkt, start))) if adaptive else None
        alpha, gamma, _ = self._sizes(steps, start.x.dtype)
        q, direction = self._look_ahead(kkt, start, start.p, gamma)
        return State(
            point=start,
            evals=count(adaptive),
            v=start.x,
            p=start.p,
            q=q,
            direction=direction,
            steps=steps,
            mean=(start.x, q, jnp.zeros((), start.x.dtype)) if self.ergodic else None,
            window=Window.create(alpha, gamma) if self.backtrack else None,
        )

    def _look_ahead(self, kkt: KKT, point: Point, p: Array, gamma: Array) -> tuple[Array, Array]:
        """q of (26), and the direction of (27). Fixed steps keep J in (27), as the paper does."""
        q = kkt.dual.prox(p + gamma * point.theta, gamma)
        if self.alpha is not None:
            q = jnp.where(user_rows(kkt), q, 0.0)
        return q, point.g + kkt.linearize(point.x)[1](q)

    def _fixed_sizes(self, state: State) -> tuple[Array, Array, Array]:
        sizes, window = self._sizes(None, state.v.dtype), state.window
        return sizes if window is None else (window.alpha, window.gamma, sizes[2])

    def _resume(self, kkt: KKT, state: State, point: Point) -> State:
        """For fixed steps, which this also brings in line with a new γ."""
        q, direction = self._look_ahead(kkt, point, state.p, self._fixed_sizes(state)[1])
        return replace(state, point=point, q=q, direction=direction)

    def _primal_step(self, kkt: KKT, state: State, alpha: Array) -> tuple[Array, Array]:
        """(27), or Remark 1. Also gives p, with its hidden part renewed if the steps are fixed."""

        def prox(z: Array, step: Array, p: Array) -> tuple[Array, Array]:
            if self.alpha is None:
                return kkt.primal.prox(z, step), p
            return joint_prox(kkt, z, step, p)

        if not self._is_one_prox(kkt):
            return _solve_subproblem(kkt, state, alpha, prox)
        if (self._from_constants or self.backtrack) and not kkt.structure.affine_constraints:
            trial = prox(state.v - alpha * state.direction, alpha, state.p)[0]
            curvature = _curvature(*jax.lax.stop_gradient((kkt, state, trial)))
            alpha = alpha / jnp.maximum(1.0, alpha * curvature / _CURVATURE_LIMIT)
        return prox(state.v - alpha * state.direction, alpha, state.p)

    def _step(self, kkt: KKT, state: State) -> State:
        if state.steps is not None:
            u = self._primal_step(kkt, state, state.steps.alpha)[0]
            return self._adaptive_step(kkt, state, state.steps, u)
        (alpha, gamma, eta), state = self._fixed_sizes(state), replace(state, evals=state.evals + 1)
        u, p = self._primal_step(kkt, state, alpha)
        p = jnp.where(user_rows(kkt), kkt.dual.prox(p + gamma * kkt.theta(u), gamma), p)  # (28)
        v = (1 - eta) * u + eta * state.v  # (25)
        new = replace(state, point=kkt.evaluate(u, p), v=v, p=p, mean=_updated_mean(state))
        if state.window is not None:
            fits, window = admit(kkt, state.window, eta, state.point, new.point)
            new = replace(select(fits, new, state), window=window)
        return self._resume(kkt, new, new.point)

    def _adaptive_step(self, kkt: KKT, state: State, steps: control.Steps, u: Array) -> State:
        old, frozen = state.point, jax.lax.stop_gradient
        restart = steps.restart
        u = jnp.where(restart, steps.mean.x, u)
        g, (theta, pullback) = kkt.bounded_operator(u), kkt.linearize(u)
        gamma = steps.dual_steps
        p = jnp.where(restart, steps.mean.p, kkt.dual.prox(state.p + gamma * theta, gamma))
        # The bend of nonlinear constraints limits a linearised step just as the slope of G does.
        affine = kkt.structure.affine_constraints
        change = g - old.g if affine else g + pullback(state.q) - state.direction
        # Rounding in a large force is no slope.
        change = jnp.where(jnp.abs(change) > 4 * eps_of(g) * jnp.abs(g), change, 0.0)
        adapted = control.adapt(
            steps, *frozen((u, u - old.x, change, None if affine else theta - old.theta))
        )
        gamma = adapted.dual_steps
        q = kkt.dual.prox(p + gamma * theta, gamma)
        point = Point(u, q, g, theta, g + pullback(q) if kkt.m else g)
        state = replace(state, evals=state.evals + 1)

        def moved() -> State:
            v = jnp.where(restart, u, u + control.ETA * (state.v - u))
            summed = control.accumulate(adapted, point)
            return State(point, state.evals, v, p, q, point.force, summed, _updated_mean(state))

        return branch(
            point.finite, moved, lambda: replace(state, v=old.x, steps=control.back_off(steps))
        )

    def _adapt(self, kkt: KKT, state: State) -> State:
        if state.steps is None:
            return state
        return replace(state, steps=control.review(kkt, state.steps, state.point))


class _Unrolled(ALAVI):
    def _adapt(self, kkt: KKT, state: State) -> State:
        if state.steps is None:
            return state
        steps, point = jax.lax.stop_gradient((state.steps, state.point))
        return replace(state, steps=control.steady(kkt, steps, point))


def _updated_mean(state: State) -> tuple[Array, Array, Array] | None:
    """Add u^k and q^k. Theorem 3 is stated for the average of p, but proved for that of q."""
    if state.mean is None:
        return None
    u, q, terms = state.mean
    return u + (state.point.x - u) / (terms + 1), q + (state.q - q) / (terms + 1), terms + 1


def _curvature(kkt: KKT, state: State, u: Array) -> Array:
    """That of q · Θ on the way to `u`. It adds to L in a linearised step, and no constant of the
    problem bounds it, since it grows with q."""
    x = state.point.x
    change = kkt.linearize(u)[1](state.q) - kkt.linearize(x)[1](state.q)
    return finite_or(divide(norm(change), norm(u - x)))


def _solve_subproblem(kkt: KKT, state: State, alpha: Array, prox: Any) -> tuple[Array, Array]:
    """(27) for a nonlinear Θ, by proximal gradient steps on q · Θ. It never evaluates G."""
    g, q = state.point.g, state.q

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, p, gradient, weight, _, done = carry
        step = 1 / (1 / alpha + weight)
        trial, p = prox(step * (state.v / alpha + weight * u - g - gradient), step, p)
        trial_gradient = kkt.linearize(trial)[1](q)
        curvature = divide(norm(trial_gradient - gradient), norm(trial - u))
        stable = curvature <= weight + 0.5 / alpha
        retry = jnp.where(jnp.isfinite(curvature), curvature, 2 / step)
        settled = max_norm(trial - u) <= 4 * eps_of(u) * max_norm(trial)
        u, gradient = select(stable, (trial, trial_gradient), (u, gradient))
        return u, p, gradient, jnp.where(stable, 0.9 * weight, 1.2 * retry), settled, done + 1

    start = state.point.x, state.p, state.direction - g, jnp.zeros_like(alpha), jnp.zeros((), bool)
    u, p, *_ = jax.lax.while_loop(
        lambda carry: ~carry[4] & (carry[5] < _MAX_SUBPROBLEM_STEPS), iterate, (*start, count(0))
    )
    return u, p


@compiled
def _sample_constants(problem: VI, u0: Any, key: Array) -> tuple[Array, Array]:
    kkt, x0, _ = bind(problem, u0)
    return sampled_constants(kkt, x0, key, _SAMPLES)
