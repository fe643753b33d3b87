"""A few lines on how a solve ended, in the user's own names."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import is_concrete
from .._jax.compiling import compiled
from .._model.problem import VI
from .._run import solution as codes
from .._run.solution import Solution
from .._stopping.scale import measure
from .._stopping.tolerance import default_rtol
from .answers import bind_answer, traced_answer
from .penalties import hides_operator

_LISTED = 3  # rows of each kind
_CONFLICTS = 6
_NEGLIGIBLE = 1e-6  # of the largest entry of a certificate
_NEAR = 1e3  # times the default tolerance: a stall below this is put down to rounding
_ADVICE = {
    codes.CONVERGED: "call `diagnostics.error_estimate` to see how many digits are right.",
    codes.MAX_STEPS: "raise `max_steps`, or continue from the returned value and multipliers.",
    codes.STALLED: "check that these rows can be met, and if so try another start.",
    codes.INFEASIBLE: "relax one of these constraints, or widen the domain.",
    codes.DIVERGED: "check the sign of the operator in these rows, or bound these variables.",
    codes.NONFINITE: "check `u0` and `args`, and keep the domain to where these rows are finite. "
    "A norm has no gradient at zero: use `Ball` or `InCone` for one.",
}


@compiled
def _rows(problem: VI, value: Any, multipliers: Any) -> tuple[Array, ...]:
    """The point, and for each row its value, its imbalance and its relative error."""
    kkt, w = bind_answer(problem, value, multipliers)
    field, scale, _ = measure(kkt, w, w, jnp.zeros((), bool))
    point = kkt.with_field(w, field)
    # Only a set that couples its entries absorbs a part of a force.
    whole = jnp.repeat(
        jnp.array([kkt.primal.separable, kkt.dual.separable]), np.array([kkt.n, kkt.m])
    )
    whole &= not kkt.structure.has_regularizer
    residual = kkt.natural_map(point)
    imbalance = jnp.where(whole & (residual > 0), jnp.abs(field), residual)
    signed = jnp.concatenate([point.force, point.theta])
    return w, signed, jnp.copysign(imbalance, signed), kkt.errors(point, scale.terms)


@compiled
def _is_hidden(problem: VI, value: Any, multipliers: Any) -> Any:
    kkt, w = bind_answer(problem, value, multipliers)
    return any(kkt.structure.soft_rows) and hides_operator(kkt, *kkt.split(w))


def _namer(**trees: Any) -> tuple[Callable[[int], str], int]:
    """The name of each place in the flattened trees, and how many there are."""
    leaves = [
        (root + jax.tree_util.keystr(path), np.shape(leaf))
        for root, tree in trees.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    starts = np.cumsum([0, *(np.prod(shape, dtype=int) for _, shape in leaves)])

    def name(place: int) -> str:
        leaf = np.searchsorted(starts, place, "right") - 1
        path, shape = leaves[leaf]
        index = ", ".join(map(str, np.unravel_index(place - starts[leaf], shape)))
        return f"{path}[{index}]" if shape else path

    return name, int(starts[-1])


def _listed(title: str, scores: Any, describe: Callable[[int], str], most: int) -> list[str]:
    """A line on the places of highest positive score, if there are any."""
    places = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > 0)]
    rest = f"; and {len(places) - most} more" if len(places) > most else ""
    return [f"{title}: {'; '.join(map(describe, places[:most]))}{rest}."] if len(places) else []


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def explain(problem: VI, sol: Solution, args: Any = None) -> str:
    """A few lines on how a solve ended: the rows at fault, the stages tried, and a next step.

    Rows are named by the keys and indices of `u0` and of the constraints' values, and ranked by
    their imbalance beside their own terms. It needs concrete values, so call it outside `jit`.

    Args:
        problem: The `VI`.
        sol: The `Solution` of one instance, with any status.
        args: As in `solve`.
    """
    problem = traced_answer(problem, sol, args)
    if not is_concrete((problem, sol)):
        raise TypeError("`explain` returns a string, so `sol` must come from outside `jit`.")
    code, certificate = int(codes.status_code(sol.status)), np.abs(_flat(sol.certificate))
    name, size = _namer(u=sol.value, constraints=sol.multipliers)
    rows = _rows(problem, sol.value, sol.multipliers)
    w, values, imbalance, errors = (np.asarray(row)[:size] for row in rows)
    n, advice, tolerance = size - _flat(sol.multipliers).size, _ADVICE[code], default_rtol(w)

    def row(i: int) -> str:
        return f"{name(i)} {'has a net force of' if i < n else 'is off by'} {imbalance[i]:.3g}"

    errors = np.where(imbalance != 0, np.nan_to_num(errors, nan=np.inf), 0.0)
    failing = np.where(errors > tolerance, errors, 0.0)
    lines = _listed("Worst rows", failing if failing.any() else errors, row, _LISTED)
    if code == codes.INFEASIBLE and certificate.any():
        weights = np.where(certificate > _NEGLIGIBLE * certificate.max(), certificate, 0.0)
        lines = _listed("In conflict", weights, lambda i: row(n + i), _CONFLICTS)
    elif code == codes.INFEASIBLE:
        lines, advice = ["The domain is empty."], "check the domain's bounds."
    elif code == codes.DIVERGED:
        largest = _listed("Largest", np.abs(w[:n]), lambda i: f"{name(i)} = {w[i]:.3g}", _LISTED)
        lines = largest + lines
    elif code == codes.NONFINITE:
        lines = _listed("Not finite", 1.0 - np.isfinite(w), name, _LISTED)
        lines += _listed("Rows that are not finite", 1.0 - np.isfinite(values), name, _LISTED)
    elif code == codes.STALLED and _is_hidden(problem, sol.value, sol.multipliers):
        advice = "lower the `Soft` weights, whose rounding hides the operator"
        advice += "." if w.dtype == np.float64 else ", or use float64."
    elif code == codes.STALLED and 0 < errors.max() < _NEAR * tolerance:
        advice = "this is near the rounding error, so loosen the tolerance"
        advice += "." if w.dtype == np.float64 else " or use float64."
    stages = ", ".join(f"{stage.solver} ({stage.steps})" for stage in sol.stages if stage.steps)
    summary = codes._message(code).split(". ")[0]
    work = f"Residual {sol.residual:.3g} after {sol.stats.steps} steps"
    return "\n".join(
        [f"{summary}.", *lines, f"{work}{': ' if stages else ''}{stages}.", f"Next: {advice}"]
    )


def checked(sol: Solution, problem: Callable[[int], VI]) -> Solution:
    """`sol`, or an error if it failed. `problem(i)` is that of instance i, with its `args`."""
    code = codes.status_code(sol.status)
    if not is_concrete(sol) or jax.process_count() > 1 or not np.any(np.asarray(code)):
        return codes.raise_if_failed(sol, code)
    lane = int(np.argmax(code))
    if not is_concrete(own := problem(lane)):
        return codes.raise_if_failed(sol, code)
    text = explain(own, jax.tree.map(lambda x: np.asarray(x)[lane], sol) if code.ndim else sol)
    instance = f"Instance {lane}: " if code.ndim else ""
    raise eqx.EquinoxRuntimeError(f"{instance}{text}\n{codes._THROW_HINT.strip()}")
