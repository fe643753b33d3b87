"""Imports run one way, and only the intended names are public."""

import ast
import importlib.util
import subprocess
import sys
import types

import alvi_jax as alvi

from .conftest import ROOT

# A module may import from its own layer and from those above it.
LAYERS = (
    "_common _jax",
    "_analysis",
    "sets regularizers",
    "_model",
    "_stopping _linalg _sparse",
    "_solvers",
    "_run",
    "_derivatives _batching",
    "_entry",
    "_selection games diagnostics traffic problems extend",
    "bench",
    "__init__",
    "_cli __main__",
)
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "alvi_jax").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(base, ".".join(parts[:-1]))
                targets = [f"{module}.{alias.name}".split(".")[1] for alias in node.names]
                wrong += [(path.name, name) for name in targets if RANK[name] > RANK[parts[1]]]
    assert wrong == []


def test_public_names_are_listed_and_documented():
    packages = [alvi, *(getattr(alvi, n) for n in alvi.__all__)]
    for package in (p for p in packages if isinstance(p, types.ModuleType)):
        assert {name for name in vars(package) if not name.startswith("_")} == set(package.__all__)
        assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


def test_importing_needs_none_of_jaxs_tables_of_batching_rules():
    code = """import equinox, lineax, optax, jax.experimental.sparse
from jax.interpreters import batching
for name in [name for name in vars(batching) if name.endswith("batchers")]:
    delattr(batching, name)
import alvi_jax"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
