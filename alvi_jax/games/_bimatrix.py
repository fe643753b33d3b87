"""Games of two players, each with a matrix of payoffs."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice
from .._common.numerics import all_finite, by_precision, worst
from .._jax.compiling import compiled
from .._jax.control import lane_by_lane, run_if
from .._run import solution as codes
from .._run.history import Recorder
from .._run.solution import Solution, Stats
from .._solvers.base import count
from ..sets import Simplex
from ._lemke_howson import first_tableaux, follow_path, losses, strategies

_RTOL = 1e-10, 1e-5  # of a regret beside what foresight would gain, in float64 and in float32
_PATHS_PER_DOUBLING = 8  # of the pivots that a path may take
_MAX_PIVOTS = 2**20  # far beyond any game but those built to defeat the method
_DEGENERATE = (
    "The equilibrium has no derivative, because the game is degenerate there: a strategy that is "
    "not played ties with those that are. Perturb the payoffs, or pass `throw=False` to get NaN."
)


class _Trial(NamedTuple):
    bases: tuple[Array, ...]
    solved: Array
    paths: Array
    ends: Array  # how many of them were followed to the end
    pivots: Array


def _is_best_response(payoffs: Array, own: Array, other: Array) -> Array:
    loss = losses(payoffs, other)
    return own @ loss <= (1 + by_precision(own, *_RTOL)) * jnp.min(loss)


def _search(A: Array, B: Array, finite: Array) -> _Trial:
    """Try the path of each label in turn. Their lengths vary so widely that it pays to leave a
    long one for the next, which also gets round one that rounding has led astray."""
    first, labels = first_tableaux(A, B), sum(A.shape)

    def attempt(trial: _Trial) -> _Trial:
        limit = jnp.minimum(
            labels * 2.0 ** (trial.paths // _PATHS_PER_DOUBLING).astype(A.dtype), _MAX_PIVOTS
        )
        bases, pivots, ended = follow_path(first, trial.paths % labels, count(limit))

        def check(_: Array) -> Array:
            x, y, _ = strategies(A, B, bases)
            return _is_best_response(A, x, y) & _is_best_response(B.T, y, x)

        return _Trial(
            bases=bases,
            solved=run_if(ended, check, ended),
            paths=trial.paths + 1,
            ends=trial.ends + count(ended),
            pivots=trial.pivots + pivots,
        )

    return jax.lax.while_loop(
        lambda trial: finite & ~trial.solved & (trial.ends < labels) & (trial.pivots < _MAX_PIVOTS),
        attempt,
        _Trial(
            tuple(t.basis for t in first),
            jnp.zeros((), bool),
            paths=count(0),
            ends=count(0),
            pivots=count(0),
        ),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(throw: bool, value: Any, code: Array, degenerate: Array) -> Any:
    """`value`, whose derivative is an error or NaN where it has none."""
    return value


@_guarded.defjvp
def _guarded_jvp(throw: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, code, degenerate = primals
    factor = jnp.where(degenerate & (code == codes.CONVERGED), jnp.nan, jnp.ones_like(value[0][0]))
    if throw:
        factor = codes.raise_if_failed(factor, code)
        factor = eqx.error_if(factor, jnp.isnan(factor), _DEGENERATE)
    return _guarded(throw, *primals), jax.tree.map(lambda t: factor * t, tangents[0])


@compiled
def _bimatrix(A: Array, B: Array, throw: bool) -> Solution:
    finite = all_finite(A, B)
    trial = lane_by_lane(functools.partial(_search, *jax.lax.stop_gradient((A, B)), finite))
    code = jnp.where(trial.solved, codes.CONVERGED, codes.STALLED)
    code = count(jnp.where(finite, code, codes.NONFINITE))
    # A failed game gets even strategies, and passes no derivative to payoffs that it may share.
    A_kept, B_kept = (jnp.where(trial.solved, M, 0.0) for M in (A, B))
    x, y, degenerate = strategies(A_kept, B_kept, trial.bases)
    value = tuple(jnp.where(trial.solved, own, 1 / own.size) for own in (x, y))
    x, y, A, B = jax.lax.stop_gradient((*value, A, B))
    residual = worst(*(jnp.abs(u - Simplex().project(u + g)) for u, g in ((x, A @ y), (y, x @ B))))
    return Solution(
        value=_guarded(throw, value, code, degenerate),
        multipliers=(),
        residual=residual,
        status=codes.status_from_code(code),
        stats=Stats(steps=trial.pivots, operator_evals=count(1)),
        history=Recorder.create(0, A.dtype).finish(trial.pivots, residual, count(1)),
        certificate=(),
        average=None,
    )


def _payoffs(name: str, matrix: Any) -> Array:
    try:
        matrix = jnp.asarray(matrix)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a matrix of numbers, got {matrix!r}.") from None
    if jnp.iscomplexobj(matrix) or matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"`{name}` must be a real matrix with a row and a column for each strategy, got "
            f"{matrix.dtype} of shape {matrix.shape}. For a batch of games, use `jax.vmap`."
        )
    return matrix


def bimatrix(A: Any, B: Any, *, throw: bool = True) -> Solution:
    """A Nash equilibrium of a game in which two players each choose among finitely many actions.

    It uses Lemke and Howson's method, which needs no start and copes with ties. The result's
    `value` is the pair of mixed strategies `(x, y)`, and its steps are pivots. The call works under
    `jit` and `vmap`. It is differentiable unless an action that is not played ties with the best.

    Args:
        A: `A[i, j]` is what the first player wins if it plays i and the second plays j.
        B: What the second player wins, with the same shape. Both players maximise.
        throw: Whether a failure raises `equinox.EquinoxRuntimeError`, or only sets the status.
    """
    require_choice("throw", throw, (True, False))
    A, B = _payoffs("A", A), _payoffs("B", B)
    if A.shape != B.shape:
        raise ValueError(f"`B` must have the shape of `A`, {A.shape}, got {B.shape}.")
    sizes = [M.dtype.itemsize for M in (A, B) if jnp.issubdtype(M.dtype, jnp.floating)]
    dtype = jnp.float32 if sizes and max(sizes) <= 4 else float
    solution = _bimatrix(A.astype(dtype), B.astype(dtype), bool(throw))
    return (
        codes.raise_if_failed(solution, codes.status_code(solution.status)) if throw else solution
    )
