"""Random problems with planted solutions, in disguises that must change neither them nor their
derivatives: other units and origins, masks, slack and repeated rows, and a second problem stacked
on the first. A further family is ill-conditioned, and has all of G scaled.

The answers come from NumPy, in plain units. Every draw of a family has the same shapes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi
from alvi_jax import regularizers, sets

COPIES, HEAD, TAIL, ROWS = 2, 4, 6, 6  # the family's set acts on the head, and a box on the tail
SIZE = HEAD + TAIL
NORMAL = np.array([1.0, -2.0, 0.5, 1.0])


def _simplex(z):
    ordered = np.sort(z)[::-1]
    return np.maximum(z - np.max((np.cumsum(ordered) - 1) / np.arange(1, z.size + 1)), 0)


def _cone(z):
    t, length = z[0], np.linalg.norm(z[1:])
    return z * (t > 0) if length <= abs(t) else (t + length) / 2 * np.r_[1, z[1:] / length]


def _psd(z):
    values, vectors = np.linalg.eigh((z.reshape(2, 2) + z.reshape(2, 2).T) / 2)
    return ((vectors * values.clip(0)) @ vectors.T).ravel()


PROXES = {
    "free": lambda z: z,  # affine, with no bounds at all
    "complementarity": lambda z: z.clip(0),  # no constraints, so each row of G has its own unit
    "orthant": lambda z: z.clip(0),
    "box": lambda z: z.clip(-1, 1),
    "simplex": _simplex,
    "ball": lambda z: z / max(np.linalg.norm(z) / 2, 1),
    "l1_ball": lambda z: z if np.abs(z).sum() <= 1 else np.sign(z) * _simplex(np.abs(z)),
    "halfspace": lambda z: z - NORMAL * max(NORMAL @ z - 0.5, 0) / (NORMAL @ NORMAL),
    "second_order": _cone,
    "psd": _psd,
    "projection": lambda z: z.clip(-1, 1),
    "l1": lambda z: z - z.clip(-0.5, 0.5),
}
_SHARED_UNIT = ("simplex", "ball", "l1_ball", "second_order", "psd")
_MOVABLE = (
    "free",
    "box",
    "ball",
    "halfspace",
    "projection",
    "l1",
)  # heads with no origin of their own


def _head_set(family, unit, origin):
    common, normal = unit[:, 0], NORMAL.astype(unit.dtype)[None] / unit
    return {
        "box": lambda: sets.Box(origin - unit, origin + unit),
        "simplex": lambda: sets.Simplex(common),
        "ball": lambda: sets.Ball(2 * common, origin),
        "l1_ball": lambda: sets.L1Ball(common),
        "halfspace": lambda: sets.Halfspace(normal, 0.5 + jnp.sum(normal * origin, axis=1)),
        "second_order": sets.SecondOrderCone,
        "psd": sets.PSDCone,
        "projection": lambda: sets.Projection(lambda u: jnp.clip(u, origin - unit, origin + unit)),
        "l1": sets.Box,
    }.get(family, sets.NonNegative)()


def _curved(x, steep, xp):
    """The nonlinear part of G. Its exponential and power terms are constants unless `steep`."""
    return 0.3 * xp.tanh(x) + 0.1 * xp.exp(steep * x) + 0.05 * (steep * x) ** 3


def _plant(family, rng, steep):
    """One problem in plain units, or None if it is too near a kink or a singularity."""
    constrained, bounded = family != "complementarity", family != "free"
    floor = np.r_[np.full(TAIL, 0.0 if bounded else -np.inf), np.zeros(ROWS), -np.inf]

    def prox(z):
        return np.r_[PROXES[family](z[:HEAD]), np.maximum(z[HEAD:], floor)]

    def slope(z):
        return np.array([prox(z + h) - prox(z - h) for h in 1e-6 * np.eye(z.size)]).T / 2e-6

    z = rng.normal(size=SIZE + ROWS + 1)
    z[SIZE : SIZE + ROWS] = np.abs(z[SIZE : SIZE + ROWS]) * np.r_[1, 1, -np.ones(ROWS - 2)]
    root, twist = rng.normal(size=(2, SIZE, SIZE)) / np.sqrt(SIZE)
    M = root @ root.T + 0.5 * np.eye(SIZE) + (twist - twist.T) / 2
    A = rng.normal(size=(ROWS + 1, SIZE)) * constrained
    w, P = prox(z), slope(z)
    x, p, reaction = w[:SIZE], w[SIZE:], z - w
    bend = _curved(x + 1e-20j, steep, np).imag * 1e20
    J = np.block([[M + bounded * np.diag(bend), A.T], [-A, np.zeros((ROWS + 1,) * 2)]])
    K = (np.eye(z.size) - P + P @ J)[: z.size if constrained else SIZE]
    K = K[:, : len(K)]
    near = (z + 0.03 * sign for sign in (1, -1, *rng.choice([-1, 1], (4, z.size))))
    if np.linalg.cond(K) > 300 or any(np.abs(slope(other) - P).max() > 0.1 for other in near):
        return None
    return {
        "M": M,
        "A": A,
        "b": A @ x - reaction[SIZE:],
        "q": -reaction[:SIZE] - p @ A - M @ x - bounded * _curved(x, steep, np),
        "x": x,
        "p": p,
        "slopes": -np.linalg.solve(K, P[: len(K), :SIZE])[:SIZE],
    }


def draw(family, dtype, seed):
    """The data of a disguised problem, and its solution and gradient in plain units."""
    rng = np.random.default_rng([seed, list(PROXES).index(family)])
    spread = rng.choice([0, 0.3, 1]) * (8 if dtype == np.float64 else 3)
    largest = np.log10(np.finfo(dtype).max) - 0.1

    def units(*shape):
        return 10 ** rng.uniform(-spread, spread, shape)

    def vast(*shape):
        top = rng.choice([12, 30, largest])
        return np.where(rng.random(shape) < 0.1, np.inf, 10 ** rng.uniform(top / 2, top, shape))

    plain, moved = [], seed % 3 == 2
    while len(plain) < COPIES:
        plain += filter(None, [_plant(family, rng, moved)])
    M, A, b, q, x, p, slopes = (np.stack([one[key] for one in plain]) for key in plain[0])
    unit, scale = units(COPIES, SIZE), units(COPIES, ROWS + 1)
    if family in _SHARED_UNIT:
        unit[:, :HEAD] = unit[:, :1]
    force = units(COPIES, SIZE) if family == "complementarity" else units(COPIES, 1) / unit
    mask, bound = np.zeros_like(x), b * scale
    if rng.random() < 0.6:
        maskable = family in ("complementarity", "orthant", "simplex")
        held = (x == 0) & np.r_[np.full(HEAD, maskable), np.ones(TAIL, bool)][None]
        mask = np.where(held & (rng.random(x.shape) < 0.7), vast(*x.shape), 0)
        bound[:, 3:ROWS] = np.maximum(vast(COPIES, ROWS - 3), bound[:, 3:ROWS])
    if rng.random() < 0.3:  # repeat an active row
        A[:, 2], bound[:, 2] = A[:, 0], b[:, 0] * scale[:, 2]
    start = rng.choice([0, 1, 3 if moved else 10]) * rng.normal(size=x.shape)
    if rng.random() < 0.25:
        start = x * (1 + 1e-3 * rng.normal(size=x.shape))
    weights = rng.normal(size=x.shape)
    # The furthest origin leaves a spacing of 1e-3 between one number and the next.
    furthest = np.log10(1e-3 / np.finfo(dtype).eps)
    origin = moved * rng.choice([-1, 1], x.shape) * 10 ** rng.uniform(0, furthest, x.shape)
    origin[:, :HEAD] *= family in _MOVABLE
    data = {
        "steep": np.array(moved),
        "origin": origin * unit,
        "M": M,
        "q": q,
        "mask": mask,
        "unit": unit,
        "force": force,
        "A": A * scale[:, :, None] / unit[:, None, :],
        "b": bound,
        "start": (origin + start) * unit,
        "weights": weights,
    }
    p = p * (force * unit)[:, :1] / scale
    gradient = np.einsum("ci,cij->cj", weights, slopes)
    truth = {"x": x, "p": np.r_[p[:, :ROWS].ravel(), p[:, ROWS]], "gradient": gradient}
    truth["spacing"] = np.abs(origin).max() * np.finfo(dtype).eps
    return {key: value.astype(dtype) for key, value in data.items()}, truth


def _joined(u, data):
    return jnp.concatenate([u[0].reshape(COPIES, HEAD), u[1]], axis=1) - data["origin"]


def problem_of(family, data):
    """The problem, whose `args` shifts q, and the function that shapes its variable."""

    def split(v):
        head = v[:, :HEAD].reshape(COPIES, 2, 2) if family == "psd" else v[:, :HEAD]
        return head, v[:, HEAD:]

    def operator(u, shift):
        x = _joined(u, data) / data["unit"]
        g = jnp.einsum("cij,cj->ci", data["M"], x) + data["q"] + shift
        g = g if family == "free" else g + _curved(x, data["steep"], jnp)
        return split(data["force"] * g + data["mask"])

    def rows(u):
        return jnp.einsum("cij,cj->ci", data["A"], _joined(u, data)) - data["b"]

    constraints = [
        alvi.Inequality(lambda u, _: rows(u)[:, :ROWS]),
        alvi.Equality(lambda u, _: rows(u)[:, ROWS]),
    ]
    origin, floor = data["origin"][:, :HEAD], data["origin"][:, HEAD:]
    domain = sets.Product((_head_set(family, data["unit"][:, :HEAD], origin), sets.Box(floor)))
    weights = 0.5 * data["force"][:, :HEAD], 0.0
    problem = alvi.VI(
        operator,
        None if family == "free" else domain,
        regularizers.L1(weights, (origin, 0.0)) if family == "l1" else None,
        () if family == "complementarity" else constraints,
    )
    return problem, split


def _solve(family, solver, data, shift):
    problem, split = problem_of(family, data)
    solution = alvi.solve(
        problem, split(data["start"]), shift, solver=solver, throw=False, max_steps=5000
    )
    x = _joined(solution.value, data) / data["unit"]
    return jnp.sum(data["weights"] * x), (x, solution.converged, solution.stats.steps)


@functools.cache
def _compiled(family, solver, differentiate):
    solve = functools.partial(_solve, family, solver and getattr(alvi, solver)())
    if differentiate:
        return jax.jit(jax.grad(solve, argnums=1, has_aux=True))
    return jax.jit(lambda data, shift: (shift * jnp.nan, solve(data, shift)[1]))


def forget_programs():
    _compiled.cache_clear()
    _compiled_linear.cache_clear()
    jax.clear_caches()


def trial(family, dtype, solver, seed, differentiate=True):
    """Solve one draw. `solver` is the name of a solver, or None for the default."""
    data, truth = draw(family, dtype, seed)
    run = _compiled(family, solver, differentiate)
    result = run(data, np.zeros_like(data["q"]))
    value_tolerance, gradient_tolerance = (1e-6, 1e-4) if dtype == np.float64 else (3e-3, 3e-2)
    slack = 50 * truth["spacing"]
    return _scored(result, truth, value_tolerance + slack, gradient_tolerance + slack)


@functools.cache
def _compiled_linear(solver):
    def solve(matrix, b, weights):
        problem, method = alvi.VI(lambda u, b: matrix @ u - b), solver and getattr(alvi, solver)()
        found = alvi.solve(problem, 0 * b, b, solver=method, throw=False, max_steps=5000)
        return weights @ found.value, (found.value, found.converged, found.stats.steps)

    return jax.jit(jax.grad(solve, argnums=1, has_aux=True))


def ill_conditioned_trial(dtype, solver, seed):
    """A linear system with all of G scaled. Its error may be that of a stable direct solve."""
    rng, is_double = np.random.default_rng(seed), dtype == np.float64
    digits = rng.uniform(0.5, 1) * (10 if is_double else 3)
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    unit = 10 ** (rng.uniform(-1, 1) * (8 if is_double else 3))
    matrix = (unit * (basis * np.logspace(0, -digits, SIZE)[None]) @ basis.T).astype(dtype)
    x, weights = rng.normal(size=(2, SIZE)).astype(dtype)
    gradient, *rest = _compiled_linear(solver)(matrix, matrix @ x, weights)
    truth = {"x": x, "gradient": unit * np.linalg.solve(matrix.T.astype(float), weights)}
    tolerance = 300 * np.finfo(dtype).eps * 10**digits
    return _scored((unit * np.asarray(gradient), *rest), truth, tolerance, tolerance)


def _scored(result, truth, value_tolerance, gradient_tolerance):
    found, (value, converged, steps) = jax.device_get(result)
    x, gradient = truth["x"], truth["gradient"]
    has_gradient = converged and np.isfinite(found).all()
    miss = np.abs(found - gradient).max() / (1 + np.abs(gradient).max())
    return {
        "converged": bool(converged),
        "false_verdict": bool(converged and not np.abs(value - x).max() <= value_tolerance),
        "has_gradient": bool(has_gradient),
        "wrong_gradient": bool(has_gradient and miss > gradient_tolerance),
        "steps": int(steps),
    }
