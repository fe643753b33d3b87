"""Equilibrium networks in float32 under `jax.vmap`, forward and backward.

The baselines are a batched fixed-point loop with `lax.custom_root`, and Optimistix. Errors are
against a float64 iteration in NumPy, or for the convolution against a tight one in float32.
"""

import importlib.util
import mmap
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .common import duration, measure, peak_gigabytes, print_table

WIDTH, BATCH, TOLERANCE = 128, 256, 1e-6
F32 = jnp.float32


def fixed_point(update, start):
    def step(carry):
        new = update(carry[0])
        return new, jnp.max(jnp.abs(new - carry[0])) > TOLERANCE * jnp.max(jnp.abs(new))

    return jax.lax.while_loop(lambda carry: carry[1], step, (start, True))[0]


def by_hand(update, start):
    """The whole batch iterates as one, and so does the linear solve of the backward pass."""

    def iterate(residual, b):
        return fixed_point(lambda y: y - residual(y) + b, jnp.zeros_like(b))

    def linear_solve(residual, b):
        return jax.lax.custom_linear_solve(residual, b, iterate, iterate)

    return jax.lax.custom_root(
        lambda u: u - update(u), start, lambda f, u: iterate(f, jnp.zeros_like(u)), linear_solve
    )


def matrix_of(operator):
    root, twist = operator.root, operator.twist
    return operator.modulus * jnp.eye(WIDTH, dtype=F32) + root.T @ root + twist - twist.T


def monotone(xs):
    operator = alvi.MonotoneOperator(WIDTH, WIDTH, dtype=F32, key=jax.random.key(0))
    H, offsets = np.array(matrix_of(operator), float), np.array(jax.vmap(operator.injection)(xs))
    # The baseline is given the best of a grid of steps.
    steps, values = np.linspace(0.05, 1, 20), np.linalg.eigvals(H)
    step = F32(min(steps, key=lambda s: np.abs(1 - s * values).max()))

    def ours(operator):
        problem = alvi.VI(operator, alvi.sets.NonNegative())
        return jax.vmap(alvi.EquilibriumLayer(problem, jnp.zeros(WIDTH, F32)))(xs)

    def loop(operator):
        H, offsets = matrix_of(operator), jax.vmap(operator.injection)(xs)
        return by_hand(lambda u: jax.nn.relu(u - step * (u @ H.T - offsets)), jnp.zeros_like(xs))

    u = np.zeros(xs.shape)
    for _ in range(500):
        u = np.maximum(u - 0.2 * (u @ H.T - offsets), 0)
    slopes = [
        np.linalg.solve(H[np.ix_(f, f)].T, 2 * row[f]) @ np.eye(WIDTH)[f]
        for row, f in zip(u, u > 0, strict=True)
    ]
    truth = u, np.sum(slopes, axis=0)
    return operator, {"alvi_jax": ours, "custom_root": loop}, truth, lambda g: g.injection.bias


def tanh_network(xs):
    W = np.random.default_rng(1).normal(size=(WIDTH, WIDTH))
    W *= 0.9 / np.linalg.norm(W, 2)
    problem = alvi.VI(lambda u, args: u - jnp.tanh(args[0] @ u + args[1]))

    def ours(W):
        return jax.vmap(lambda x: alvi.solve(problem, jnp.zeros_like(x), (W, x)).value)(xs)

    def loop(W):
        return by_hand(lambda u: jnp.tanh(u @ W.T + xs), jnp.zeros_like(xs))

    def with_optimistix(W):
        import lineax as lx
        import optimistix as optx

        solver = optx.FixedPointIteration(rtol=TOLERANCE, atol=TOLERANCE)
        adjoint = optx.ImplicitAdjoint(lx.GMRES(rtol=1e-5, atol=1e-5, restart=8))

        def update(u, W):
            return jnp.tanh(u @ W.T + xs)

        # One problem for the whole batch, with a matrix-free adjoint, is its fastest form.
        return optx.fixed_point(update, solver, jnp.zeros_like(xs), W, adjoint=adjoint).value

    u = y = np.zeros(xs.shape)
    for _ in range(200):
        u = np.tanh(u @ W.T + np.array(xs))
    for _ in range(200):
        y = (2 * u + y @ W) * (1 - u**2)
    layers = {"alvi_jax": ours, "custom_root": loop}
    if importlib.util.find_spec("optimistix"):
        layers["Optimistix"] = with_optimistix
    return jnp.asarray(W, F32), layers, (u, y.T @ u), lambda g: g


def with_custom_vjp(update, rtol, max_steps):
    """The usual equilibrium layer: the whole batch iterates to a loose tolerance, both ways."""

    def iterate(fn, start):
        def step(carry):
            new = fn(carry[0])
            return new, jnp.linalg.norm(new - carry[0]) / jnp.linalg.norm(new), carry[2] + 1

        first = start, F32(jnp.inf), 0
        return jax.lax.while_loop(lambda c: (c[1] > rtol) & (c[2] < max_steps), step, first)[0]

    def forward(weights, xs):
        z = iterate(lambda z: update(weights, xs, z), jnp.zeros_like(xs))
        return z, (weights, xs, z)

    def backward(saved, cotangent):
        pullback = jax.vjp(update, *saved)[1]
        return pullback(iterate(lambda y: cotangent + pullback(y)[2], cotangent))[:2]

    layer = jax.custom_vjp(lambda weights, xs: forward(weights, xs)[0])
    layer.defvjp(forward, backward)
    return layer


def convolution(_):
    """3,072 unknowns and a batch of 16, at the loose tolerance of training."""
    conv = eqx.nn.Conv2d(12, 12, 3, padding=1, key=jax.random.key(0))
    xs = jax.random.normal(jax.random.key(1), (16, 12, 16, 16), F32)

    def cell(conv, x, z):
        return jnp.tanh(conv(z) + x)

    update = jax.vmap(cell, (None, 0, 0))

    def ours(conv):
        layer = alvi.FixedPointLayer(lambda z, x: cell(conv, x, z), jnp.zeros_like(xs[0]))
        return jax.vmap(layer)(xs)

    def with_optimistix(conv):
        import lineax as lx
        import optimistix as optx

        solver = optx.FixedPointIteration(rtol=1e-3, atol=1e-3)
        adjoint = optx.ImplicitAdjoint(lx.GMRES(rtol=1e-3, atol=1e-3, restart=8))
        return optx.fixed_point(
            lambda z, conv: update(conv, xs, z), solver, jnp.zeros_like(xs), conv, adjoint=adjoint
        ).value

    @jax.jit
    def truth(conv):
        z, pullback = jax.vjp(lambda conv: with_custom_vjp(update, TOLERANCE, 99)(conv, xs), conv)
        return z, pullback(2 * z)[0].weight

    layers = {"alvi_jax": ours, "custom_vjp": lambda c: with_custom_vjp(update, 1e-3, 30)(c, xs)}
    if importlib.util.find_spec("optimistix"):
        layers["Optimistix"] = with_optimistix
    return conv, layers, jax.device_get(truth(conv)), lambda g: g.weight


def evaluations():
    """A tanh layer whose weights have a spectral radius of 0.985, near the origin."""
    random = np.random.default_rng(0)
    W, x = random.normal(size=(WIDTH, WIDTH)), F32(0.01 * random.normal(size=WIDTH))
    W, z0 = F32(0.985 * W / np.abs(np.linalg.eigvals(W)).max()), jnp.zeros(WIDTH, F32)
    problem = alvi.VI(lambda z, x: z - jnp.tanh(W @ z + x))
    for memory in (5, 0):
        solver = alvi.FixedPoint(memory)
        solution, first, _ = measure(
            lambda solver: alvi.solve(problem, z0, x, solver=solver, rtol=1e-4), solver, repeats=0
        )
        yield f"`FixedPoint(memory={memory})`", int(solution.stats.operator_evals), duration(first)


def memory_growth(steps=500):
    """The growth of the resident memory over training, once the step is compiled."""
    key, z0 = jax.random.key(0), jnp.zeros((4, 6, 6), F32)
    xs, conv = (
        jax.random.normal(key, (4, *z0.shape), F32),
        eqx.nn.Conv2d(4, 4, 3, padding=1, key=key),
    )
    cell = eqx.Partial(lambda conv, z, x: jnp.tanh(conv(z) + x), conv)
    operators = alvi.MonotoneConv(4, 4, key=key), alvi.MonotoneOperator(16, 16, key=key)
    images, vectors = (alvi.VI(operator, alvi.sets.NonNegative()) for operator in operators)
    rows = alvi.LinearInequality(jax.random.normal(key, (8, 16), F32), jnp.ones(8, F32))
    flat = jax.random.normal(key, (4, 16), F32)

    @eqx.filter_jit
    def step(layer, xs):
        gradient = eqx.filter_grad(lambda layer: jnp.mean((jax.vmap(layer)(xs) - 0.5) ** 2))(layer)
        return eqx.apply_updates(layer, jax.tree.map(lambda g: -0.1 * g, gradient))

    for name, layer, inputs in (
        ("`FixedPointLayer`", alvi.FixedPointLayer(cell, z0), xs),
        ("`MonotoneConv`", alvi.EquilibriumLayer(images, z0), xs),
        ("`MonotoneOperator`", alvi.EquilibriumLayer(vectors, 0 * flat[0]), flat),
        ("`ProjectionLayer`", alvi.ProjectionLayer(None, rows, solver=alvi.ActiveSet()), flat),
    ):
        resident = []
        for _ in range(steps):
            layer = jax.block_until_ready(step(layer, inputs))
            resident.append(resident_megabytes())
        yield name, f"{resident[-1] - resident[9]:.0f} MB"


def resident_megabytes():
    statm = pathlib.Path("/proc/self/statm")
    if not statm.exists():
        return 1e3 * peak_gigabytes()
    return int(statm.read_text().split()[1]) * mmap.PAGESIZE / 1e6


NETWORKS = {"`MonotoneOperator`": monotone, "tanh": tanh_network, "Convolution": convolution}


def rows():
    xs = jax.random.normal(jax.random.key(1), (BATCH, WIDTH), F32)
    for label, network in NETWORKS.items():
        weights, layers, truth, part = network(xs)
        baseline = None
        for name, layer in layers.items():

            def loss(weights, layer=layer):
                values = layer(weights)
                return jnp.sum(values**2), values

            both = eqx.filter_jit(eqx.filter_grad(loss, has_aux=True))
            (gradient, values), first, best = measure(both, weights, repeats=20)
            pairs = zip((values, part(gradient)), truth, strict=True)
            errors = (f"{np.abs(np.asarray(a) - b).max() / np.abs(b).max():.0e}" for a, b in pairs)
            baseline = baseline or best
            yield label, name, duration(best), f"{best / baseline:.2f}", duration(first), *errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    header = "Network", "Layer", "Both passes", "Over ours", "First call", "Error", "Gradient error"
    print_table(header, rows())
    print_table(("Solver", "Evaluations", "First call"), evaluations())
    print_table(("Layer", "Memory gained over 500 steps"), memory_growth())
