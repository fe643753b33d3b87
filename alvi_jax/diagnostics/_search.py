"""A sampled search for points that break each monotonicity class."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count
from .._common.numerics import by_precision, divide, finite_or, max_norm, norm
from .._entry.solve import solve
from .._jax.compiling import compiled
from .._jax.control import select
from .._model.binding import bind
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.solution import Solution
from .._solvers.parts.lifted import hidden_term, require_scalar, scalar, user_rows
from ..regularizers import Prox
from ._classes import ANCHORED, NAMES, Context, Sample, judge
from ._shared import as_pair, bind_solution, joint_prox, regularizer_value

_TRIALS = 8  # in each round of the local search
_REACH = 10.0  # how many radii from the start the search may go


class Counterexample(NamedTuple):
    """Two points of the domain at which a class's inequality fails.

    Attributes:
        u: The first point, as in the paper's Definition 3. For the `star_` classes and coherence it
            is the solution.
        v: The second point.
        excess: By how much the inequality fails; for an implication, its conclusion.
    """

    u: Any
    v: Any
    excess: float


@dataclasses.dataclass(frozen=True)
class SearchReport:
    """What `find_counterexamples` found. Printing it gives a table.

    Attributes:
        counterexamples: For each class that was tested, a `Counterexample` or None. None is no
            proof that the problem is in the class.
        untested: The classes that needed a solution, or values of J, that were not to be had.
    """

    counterexamples: dict[str, Counterexample | None]
    untested: tuple[str, ...]

    def __getitem__(self, name: str) -> Counterexample | None:
        return self.counterexamples[name]

    def __str__(self) -> str:
        def outcome(name: str) -> str:
            if name in self.untested:
                return "not tested"
            found = self.counterexamples[name]
            return "none found" if found is None else f"fails by {found.excess:.3g}"

        rows = [f"{name:28}{outcome(name)}" for name in NAMES]
        return "\n".join([*rows, "Finding no counterexample is no proof: the search only samples."])


def find_counterexamples(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    solution: Any = None,
    radius: Any = None,
    mu: Any = None,
    samples: int = 256,
    rounds: int = 300,
    key: Array | None = None,
) -> SearchReport:
    """Look for points of the domain that break each class of Zhao, Zhu and Zhang's section 3.

    The classes are `monotone`, `co_coercive`, `star_monotone`, `pseudo_monotone`,
    `quasi_monotone`, the last two with `j_`, `lagrangian_` or `star_` in front (for J, for
    J + <p*, Θ>, and at the solution), and `coherent`. A counterexample to `coherent` shows that
    this solution is no Minty solution; another may be. **Finding no counterexample is no proof.**
    The call cannot be traced.

    Args:
        problem: The `VI`.
        u0: The centre of the search.
        args: As in `solve`.
        solution: (u*, p*), as a `Solution` or a pair of a value and multipliers. By default the
            problem is solved from `u0`. If that fails, the classes that need it go untested.
        radius: Points lie mostly this far from `u0` in each entry, and at most ten times as far
            before they are projected. The default is 1 + max |u0|.
        mu: The modulus of co-coercivity to test. The default is 1e-6 over the largest slope met.
        samples: How many points to draw. Every pair of them is tested.
        rounds: Rounds of local search from each class's nearest miss, of 96 evaluations each.
        key: A JAX random key. The default is fixed.
    """
    require_problem(problem)
    require_scalar("radius", radius)
    require_scalar("mu", mu)
    require_count("samples", samples, 4)
    require_count("rounds", rounds)
    solution = solve(problem, u0, args, throw=False) if solution is None else solution
    solved = not isinstance(solution, Solution) or bool(solution.converged)
    has_j = not isinstance(problem.regularizer, Prox) or problem.regularizer.value_fn is not None
    key = jax.random.key(0) if key is None else key
    pair, sizes = as_pair(solution) if solved else (u0, None), (int(samples), int(rounds))
    us, vs, scores, excess = _search(
        traced(problem, u0, args), u0, pair, radius, mu, key, sizes, has_j
    )

    def is_testable(name: str) -> bool:
        needs_both = name.startswith("lagrangian") or name == "coherent"
        needs_solution, needs_j = name in ANCHORED, name.startswith("j_")
        return (solved or not (needs_both or needs_solution)) and (
            has_j or not (needs_both or needs_j)
        )

    found = {
        name: Counterexample(us[i], vs[i], float(excess[i])) if scores[i] > 1 else None
        for i, name in enumerate(NAMES)
        if is_testable(name)
    }
    return SearchReport(found, tuple(name for name in NAMES if name not in found))


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@compiled
def _search(
    problem: VI,
    u0: Any,
    solution: tuple[Any, Any],
    radius: Any,
    mu: Any,
    key: Array,
    sizes: tuple[int, int],
    has_j: bool,
) -> tuple[list[Any], list[Any], Array, Array]:
    kkt, center, _ = bind(problem, u0)
    x, p = bind_solution(kkt, problem, solution)
    radius = 1 + max_norm(center) if radius is None else scalar(radius, x)
    (samples, rounds), keys = sizes, jax.random.split(key, 3)

    def evaluate(x: Array) -> Sample:
        j = regularizer_value(problem, kkt, x) if has_j else jnp.zeros((), x.dtype)
        return Sample(x, kkt.operator(x), j, jnp.sum(p * kkt.theta(x)))

    def near(z: Array) -> Sample:
        return evaluate(
            kkt.domain.prox(jnp.clip(z, center - _REACH * radius, center + _REACH * radius))
        )

    # Projection piles points on the boundary, so every other one is drawn in towards its neighbour.
    shares = jax.random.uniform(keys[0], (2, samples, 1), x.dtype)
    noise = jax.random.normal(keys[1], (samples, kkt.n), x.dtype)
    drawn = jax.vmap(kkt.domain.prox)(center[None] + radius * 10 ** (2 * shares[0] - 1.3) * noise)
    inward = shares[1] * (jnp.arange(samples)[:, None] % 2).astype(x.dtype)
    drawn += inward * (jnp.roll(drawn, 1, axis=0) - drawn)
    points = jax.vmap(near)(drawn.at[:3].set(jnp.stack([center, finite_or(x), 0 * center])))

    moves, changes = (jax.vmap(norm)(jnp.diff(a, axis=0)) for a in (points.x, points.g))
    slopes = divide(changes, moves, jnp.nan)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, jnp.nan)
    mu = finite_or(divide(1e-6, jnp.nanmax(slopes))) if mu is None else scalar(mu, x)
    star = kkt.evaluate(x, p)
    residual = kkt.residual(star)
    if hidden_term(kkt) is not None:  # whose multiplier is unknown
        rows = jnp.where(user_rows(kkt), kkt.dual.residual(p, -star.theta), 0.0)
        residual = jnp.maximum(max_norm(x - joint_prox(kkt, x - star.force, 1.0)), max_norm(rows))
    # A point given as a solution is taken at its word, beyond what a solver would leave.
    residual = jnp.minimum(residual, by_precision(x, 1e-6, 1e-3))
    context = Context(evaluate(x), finite_or(jnp.nanmedian(slopes)), mu, residual)

    def best_partner(u: Sample) -> tuple[Array, Array]:
        scores = jax.vmap(lambda v: judge(context, u, v).score)(points)
        return jnp.max(scores, axis=0), jnp.argmax(scores, axis=0)

    scores, partners = jax.lax.map(best_partner, points)
    classes, firsts = jnp.arange(len(NAMES)), jnp.argmax(scores, axis=0)

    def refine(index: Array, u: Sample, v: Sample, score: Array) -> tuple[Any, ...]:
        def one_round(round_: Array, best: tuple[Any, ...]) -> tuple[Any, ...]:
            def trial(first: Array, snap: Array, length: Array, noise: Array) -> tuple[Any, ...]:
                z = jnp.where(first, best[0].x, best[1].x) + length * noise
                # Some failures lie at round numbers only, as that of u² does at zero.
                moved = near(jnp.where(snap, jnp.round(z / length) * length, z))
                u, v = select(first, (moved, best[1]), (best[0], moved))
                return u, v, judge(context, u, v).score[index]

            noise = jax.random.normal(
                jax.random.fold_in(keys[2], round_), (_TRIALS, kkt.n + 1), x.dtype
            )
            octaves = jnp.abs(noise[:, 0]) * by_precision(x, 14.0, 7.0)
            lengths, which = 2 ** jnp.round(jnp.log2(radius) - octaves), jnp.arange(_TRIALS)
            trials = jax.vmap(trial)(which % 2 == 0, which < 2, lengths, noise[:, 1:])
            winner = _take(trials, jnp.argmax(trials[2]))
            return select((winner[2] > best[2]) & (best[2] <= 1), winner, best)

        u, v, score = jax.lax.fori_loop(0, rounds, one_round, (u, v, score))
        return u.x, v.x, score, judge(context, u, v).excess[index]

    starts = (
        _take(points, firsts),
        _take(points, partners[firsts, classes]),
        scores[firsts, classes],
    )
    us, vs, scores, excess = jax.vmap(refine)(classes, *starts)
    us = [kkt.value(x if name in ANCHORED else us[i]) for i, name in enumerate(NAMES)]
    return us, [kkt.value(v) for v in vs], scores, excess
