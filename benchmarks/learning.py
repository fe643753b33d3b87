"""Two models that are trained through a solve, in float32, and judged on inputs they never saw.

The first task is from Donti, Rolnick and Kolter's "DC3", and the second from Elmachtoub and Grigas'
"Smart Predict, then Optimize". The data are drawn here. This exits with 1 if a target is missed.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import alvi_jax as alvi

from .common import duration, first_call, print_table

SIDE = 5


def train(model, loss, batches, rate):
    """The trained model, and cells for the converged solves, the first step and a later one."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, len(batches)))

    @eqx.filter_jit
    def step(model, state, batch):
        slopes, converged = eqx.filter_grad(loss, has_aux=True)(model, batch)
        updates, state = optimizer.update(slopes, state)
        return eqx.apply_updates(model, updates), state, converged

    state, flags, seconds = optimizer.init(eqx.filter(model, eqx.is_array)), [], []
    for batch in batches:
        (model, state, converged), taken = first_call(step, model, state, batch)
        flags.append(converged)
        seconds.append(taken)
    count = f"{np.sum(flags)} of {np.size(flags)}"
    return model, (count, duration(seconds[0]), duration(np.median(seconds)))


def hard_constraints(n=100, m=50):
    """Map x to the y of least cost with A y = x and G y <= h."""
    rng = np.random.default_rng(0)
    (curvature, price), (A, G) = np.float32(rng.random((2, n))), rng.normal(size=(2, m, n))
    A, G, h = map(np.float32, (A, G, np.linalg.norm(G @ np.linalg.pinv(A), 1, axis=1)))
    inputs = np.float32(rng.uniform(-1, 1, (308, 32, m)))
    constraints = [alvi.LinearEquality(A, lambda x: x), alvi.LinearInequality(G, h)]
    layer = alvi.ProjectionLayer(constraints=constraints, solver=alvi.ActiveSet(), throw=False)

    def cost(ys):
        return (ys**2 @ curvature / 2 + ys @ price).mean()

    def loss(network, xs):
        solution = jax.vmap(layer.solve)(jax.vmap(network)(xs), xs)
        return cost(solution.value), solution.converged

    network = eqx.nn.MLP(m, n, 200, 2, dtype=jnp.float32, key=jax.random.key(0))
    network, cells = train(network, loss, inputs[8:], 3e-3)
    xs = inputs[:8].reshape(-1, m)
    ys = np.float64(jax.jit(jax.vmap(lambda x: layer(network(x), x)))(xs))
    problem = alvi.VI(lambda y, _: curvature * y + price, constraints=constraints)
    options = {"in_axes": (None, None, 0), "solver": alvi.ActiveSet(), "throw": True}
    least = cost(alvi.solve_batch(problem, np.zeros(n), xs, **options).value)
    gap, violation = (
        (cost(ys) - least) / abs(least),
        max(abs(ys @ A.T - xs).max(), (ys @ G.T - h).max()),
    )
    result = f"{gap:.2%} above the optimum; largest violation {violation:.0e}"
    return gap <= 0.005 and violation <= 1e-4, ("Hard constraints", result, *cells)


def shortest_paths():
    """Predict the costs of a grid's edges with a linear model, and take the cheapest path."""
    rng, grid = np.random.default_rng(0), np.eye(SIDE**2, dtype="f4").reshape(SIDE, SIDE, -1)
    A = np.vstack([*(grid[:-1] - grid[1:]), *(grid[:, :-1] - grid[:, 1:])]).T
    features, mixing = rng.normal(size=(8000, 5)), rng.integers(2, size=(5, A.shape[1]))
    costs = 1 + (3 + features @ mixing / np.sqrt(5)) ** 6
    costs = np.float32(costs / 3.5**6 * rng.uniform(0.5, 1.5, costs.shape))
    features = np.float32(np.column_stack([features, np.ones(len(features))]))
    flow = alvi.LinearEquality(A, grid[0, 0] - grid[-1, -1])
    problem = alvi.VI(lambda _, cost: cost, alvi.sets.NonNegative(), constraints=flow)
    options = {"solver": alvi.InteriorPoint(), "adjoint": alvi.ImplicitAdjoint(0.3), "throw": False}
    route = jax.vmap(lambda cost: alvi.solve(problem, jnp.zeros_like(cost), cost, **options))

    def loss(weights, rows):
        solution = route(jnp.asarray(features)[rows] @ weights)
        return jnp.sum(solution.value * jnp.asarray(costs)[rows]) / rows.size, solution.converged

    fitted = np.linalg.lstsq(features[:6000], costs[:6000])[0]
    trained, cells = train(jnp.asarray(fitted), loss, rng.integers(6000, size=(300, 32)), 0.05)
    guesses, routes = (costs, features @ fitted, features @ trained), jax.jit(route)
    best, *paid = (np.sum(routes(guess[6000:]).value * costs[6000:]) for guess in guesses)
    before, after = np.array(paid) / best - 1
    result = f"Regret {after:.3f}; least squares has {before:.3f}"
    return after <= 0.08, ("Shortest paths", result, *cells)


if __name__ == "__main__":
    met, rows = zip(hard_constraints(), shortest_paths(), strict=True)
    print_table(("Task", "On unseen inputs", "Converged", "First step", "Later step"), rows)
    sys.exit(0 if all(met) else "A target was missed.")
