"""What a release offers: its names, their arguments, its flags and what it stores.

To record a release in a folder named for its version, run `python -m tests.released.surface`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import alvi_jax as alvi
from alvi_jax._cli import main

from ..traffic.networks import write

FOLDER = Path(__file__).parent
SOLVERS = {"default": lambda: None, "alavi": alvi.ALAVI, "hybrid": alvi.Hybrid}
INPUT = (0.3, -1.2)


class Momentum(alvi.extend.Solver):
    def init(self, problem, w, g):
        return g

    def step(self, problem, w, g, memory):
        return problem.project(w - 0.1 * (2 * g - memory), 0.1), g


STEPPERS = {
    "default": lambda: None,
    "optax": lambda: alvi.OptaxSolver(optax.adam(0.05)),
    "extragradient": alvi.Extragradient,
    "golden_ratio": alvi.GoldenRatio,
    "alavi": lambda: alvi.ALAVI(0.1, 0.1, ergodic=True, backtrack=True),
    "custom": Momentum,
}


def _arguments(fn):
    """Each argument, marked `*` if it is keyword-only and `=` if it is optional."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD))
        + p.name
        + "=" * (p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
        for p in parameters
    ]


def names(package=alvi, prefix="alvi"):
    found = {}
    for name in package.__all__:
        item, path = getattr(package, name), f"{prefix}.{name}"
        if isinstance(item, types.ModuleType):
            found |= names(item, path)
            continue
        found[path] = _arguments(item)
        if isinstance(item, type):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            members = {*dir(item), *(field.name for field in fields)}
            for member in sorted(m for m in members if not m.startswith("_")):
                method = getattr(item, member, None)
                found[f"{path}.{member}"] = _arguments(method) if inspect.isroutine(method) else []
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.getvalue())))


def layer(solver, seed):
    operator = alvi.MonotoneOperator(2, 3, dtype=jnp.float32, key=jax.random.key(seed))
    domain = alvi.sets.Box(-1.0 - seed, jnp.full(3, 0.4 + seed, jnp.float32))
    budget = alvi.LinearInequality(jnp.full((1, 3), 1 + seed, jnp.float32), 0.1 + seed)
    problem = alvi.VI(operator, domain, constraints=[budget])
    return alvi.EquilibriumLayer(problem, jnp.zeros(3, jnp.float32), solver=SOLVERS[solver]())


def stepped(solver, steps, state=None):
    """A `StepperState` after some more steps."""
    stepper = alvi.Stepper(layer("default", seed=0).problem, STEPPERS[solver]())
    x = jnp.array(INPUT, jnp.float32)
    state = stepper.init(jnp.ones(3, jnp.float32), x) if state is None else state
    for _ in range(steps):
        state = stepper.step(state, x)
    return state


def write_traffic(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        assert main(["traffic", *map(str, write(Path(folder))), "-o", str(path)]) == 0


def record():
    folder, values, states = FOLDER / alvi.__version__, {}, {}
    folder.mkdir()
    for solver in SOLVERS:
        saved = layer(solver, seed=0)
        eqx.tree_serialise_leaves(folder / f"layer_{solver}.eqx", saved)
        values[solver] = saved(jnp.array(INPUT, jnp.float32)).tolist()
    for solver in STEPPERS:
        saved = stepped(solver, 5)
        eqx.tree_serialise_leaves(folder / f"stepper_{solver}.eqx", saved)
        states[solver] = saved.value.tolist(), stepped(solver, 1, saved).value.tolist()
    write_traffic(folder / "traffic.json")
    surface = {
        "version": 1,
        "names": {name: " ".join(arguments) for name, arguments in names().items()},
        "flags": {command: flags(command) for command in ("bench", "traffic")},
        "values": values,
        "steppers": states,
    }
    (folder / "surface.json").write_text(json.dumps(surface, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    record()
