"""ALAVI and the default solver on the paper's problems, against bare baselines."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .common import best_time, duration, measure, print_table

TOLERANCE = 1e-6


def residual(instance, u, p):
    """The natural map of N-CVI-1 or N-CVI-2 in NumPy, over any leading batch axis."""
    constraint = instance.problem.constraints[0]
    u, p, A, b = map(np.asarray, (u, p, constraint.A, constraint.b))
    reaction = np.einsum("...ij,...i->...j", A, p)
    if instance.problem.regularizer is None:
        factors = np.cos(u), 1 / (1 + np.exp(-u))
        ts = [
            np.einsum("...ij,...j->...i", *pair)
            for pair in zip(instance.args, factors, strict=True)
        ]
        g = sum(t * np.sum(t * (u - 0.25), axis=-1, keepdims=True) for t in ts)
        image = np.clip(u - g - reaction, 0, 1)
    else:
        z = u - u[..., ::-1] ** 2 * (u - np.asarray(instance.args)) - reaction - 1
        image = np.clip(1 + np.sign(z) * np.maximum(abs(z) - 1, 0), -10, 10)
    slack = b - np.einsum("...ij,...j->...i", A, u)
    return max(abs(u - image).max(), abs(np.minimum(p, slack)).max())


def solved_with(solver, solve=alvi.solve, **options):
    def run(instance):
        solution = solve(*instance, solver=solver, atol=TOLERANCE, throw=False, **options)
        return solution.value, solution.multipliers[0], solution.stats

    return run


def evaluation_counts():
    for family, sizes in (("ncvi1", (100, 500, 1000, 2000)), ("ncvi2", (100, 500, 1000))):
        for n in sizes:
            instances = getattr(alvi.problems, family)(jax.random.key(2026), n, 10)
            report = alvi.bench.compare(
                {"ALAVI": alvi.ALAVI()}, {family: instances}, progress=False
            )
            (result,), most = report.results, max(row["operator_evals"] for row in report.rows)
            counts = result["solved_at_start"], int(result["median_operator_evals"]), most
            yield family, n, *counts, f"{result['max_residual']:.1e}"


def step_cost():
    instance = alvi.problems.ncvi1(jax.random.key(0), 2000)
    solve = solved_with(alvi.ALAVI())
    steps = int(solve(instance)[2].steps)

    @jax.jit
    def bare(u, args):
        return jax.lax.fori_loop(
            0, steps, lambda _, u: u - 1e-9 * instance.problem.operator(u, args), u
        )

    # Interleaved, so that both see the same state of the machine.
    pairs = [
        (best_time(solve, instance, repeats=1), best_time(bare, *instance[1:], repeats=1))
        for _ in range(7)
    ]
    step, evaluation = np.min(pairs, axis=0) / steps
    yield duration(step), duration(evaluation), f"{step / evaluation:.2f}"


def by_hand(instance):
    """What a user might write for N-CVI-1: Malitsky's adaptive golden ratio method on (u, p)."""
    n, ratio = instance.u0.size, 1.5

    def field(w):
        g = instance.problem.operator(w[:n], instance.args)
        return jnp.append(g + w[n], n / 2 - w[:n].sum())

    def project(w):
        return jnp.clip(w, 0, jnp.append(jnp.ones(n), jnp.inf))

    def step(state):
        w, mean, force, length, theta, count = state
        mean = ((ratio - 1) * w + mean) / ratio
        new = project(mean - length * force)
        new_force = field(new)
        flatness = jnp.sum((new - w) ** 2) / jnp.sum((new_force - force) ** 2)
        longer = jnp.fmin((1 / ratio + ratio**-2) * length, ratio * theta * flatness / 4 / length)
        return new, mean, new_force, longer, ratio * longer / length, count + 1

    def unsolved(state):
        w, _, force, *_, count = state
        return (jnp.abs(w - project(w - force)).max() > TOLERANCE) & (count < 100_000)

    w = jnp.append(instance.u0, 0.0)
    first = w, w, field(w), 0.01 / jnp.abs(field(w)).max(), 1.0, 0
    w = jax.lax.while_loop(unsolved, step, first)[0]
    return w[:n], w[n:], None


@eqx.filter_jit
def bare_evaluations(instances, count):
    """Nothing but `count` evaluations of G for each instance, vectorised if they are small."""

    def repeat(instance):
        operator = instance.problem.operator
        return jax.lax.fori_loop(
            0, count, lambda _, u: u - 1e-9 * operator(u, instance.args), instance.u0
        )

    return (
        eqx.filter_vmap(repeat)(instances)
        if instances.u0.shape[1] < 32
        else mapped(repeat)(instances)
    )


def mapped(fn):
    def run(instances):
        arrays, rest = eqx.partition(instances, eqx.is_array)
        return jax.lax.map(lambda one: fn(eqx.combine(one, rest)), arrays)

    return run


def batching():
    forms = {
        "`ALAVI()`, `solve_batch`": solved_with(alvi.ALAVI(), alvi.solve_batch),
        "`ALAVI()`, `vmap`": eqx.filter_jit(eqx.filter_vmap(solved_with(alvi.ALAVI()))),
        "Default, `solve_batch`": solved_with(None, alvi.solve_batch),
        "By hand, `vmap`": eqx.filter_jit(eqx.filter_vmap(by_hand)),
        "By hand, `lax.map`": eqx.filter_jit(mapped(by_hand)),
    }
    for batch, n in ((4096, 10), (256, 100)):
        instances, label = alvi.problems.ncvi1(jax.random.key(0), n, batch), f"{batch} of n={n}"
        runs = {name: measure(fn, instances, repeats=3) for name, fn in forms.items()}
        (_, _, stats), _, baseline = next(iter(runs.values()))
        for name, ((u, p, _), first, best) in runs.items():
            timings = duration(best), f"{best / baseline:.2f}", duration(first)
            yield label, name, *timings, f"{residual(instances, u, p):.1e}"
        _, first, best = measure(bare_evaluations, instances, int(stats.operator_evals.mean()))
        yield (
            label,
            "Bare evaluations",
            duration(best),
            f"{best / baseline:.2f}",
            duration(first),
            "",
        )


@jax.jit
def bare_fixed_steps(instance, alpha, gamma, eta):
    """(25)-(28) for N-CVI-2 as a plain loop, checking the residual every 50 steps."""
    constraint = instance.problem.constraints[0]
    A, b = constraint.A, constraint.b

    def prox(z, step):
        return jnp.clip(z - jnp.clip(z - 1, -step, step), -10, 10)

    def step(_, state):
        u, v, p, theta = state
        v, q = (1 - eta) * u + eta * v, jnp.maximum(p + gamma * theta, 0)
        u = prox(v - alpha * (instance.problem.operator(u, instance.args) + q @ A), alpha)
        theta = A @ u - b
        return u, v, jnp.maximum(p + gamma * theta, 0), theta

    def unsolved(state):
        u, _, p, theta = state
        move = u - prox(u - instance.problem.operator(u, instance.args) - p @ A, 1.0)
        return jnp.maximum(abs(move).max(), abs(jnp.minimum(p, -theta)).max()) > TOLERANCE

    start = instance.u0, instance.u0, jnp.zeros_like(b), A @ instance.u0 - b
    u, _, p, _ = jax.lax.while_loop(unsolved, lambda s: jax.lax.fori_loop(0, 50, step, s), start)
    return u, p, None


def default_solver():
    for family in ("ncvi2", "ncvi1"):
        for seed in range(3):
            instance = getattr(alvi.problems, family)(jax.random.key(seed), 2000)
            name, baseline = "`ALAVI()`", solved_with(alvi.ALAVI())
            if family == "ncvi2":
                fixed = alvi.ALAVI.from_constants(*instance)
                steps = fixed.alpha, fixed.gamma, fixed.eta
                name, baseline = "fixed-step loop", lambda i, s=steps: bare_fixed_steps(i, *s)
            runs = [measure(fn, instance, repeats=2) for fn in (solved_with(None), baseline)]
            worst = max(residual(instance, *run[0][:2]) for run in runs)
            (_, first, best), (_, _, other) = runs
            timings = duration(best), name, duration(other), f"{other / best:.1f}", duration(first)
            yield family, seed, *timings, f"{worst:.1e}"


if __name__ == "__main__":
    print("Evaluations of G by `ALAVI()` to a residual of 1e-6, over ten seeds:\n")
    print_table(
        ("Family", "n", "Solved at the start", "Median", "Most", "Residual"), evaluation_counts()
    )
    print("One step on N-CVI-1 at n = 2000, set-up included:\n")
    print_table(("Step", "Bare G", "Ratio"), step_cost())
    print("N-CVI-1 batches on one device:\n")
    print_table(("Batch", "Form", "Time", "Over the first", "First call", "Residual"), batching())
    print("The default solver at n = 2000:\n")
    header = (
        "Family",
        "Seed",
        "Default",
        "Baseline",
        "Its time",
        "Speed-up",
        "First call",
        "Residual",
    )
    print_table(header, default_solver())
