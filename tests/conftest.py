import gc
import os
from importlib.metadata import version
from pathlib import Path

# Compilation dominates the suite, so trade the speed of the compiled code for it.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK_COMPILE += " --xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes="
QUICK_COMPILE += "while-loop-constant-sinking,while-loop-invariant-code-motion,reshape-mover"
if version("jaxlib").startswith("0.10."):  # later releases reject this flag
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

ROOT = Path(__file__).parent.parent

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

gc.set_threshold(100_000, 50, 100)  # tracing makes so many objects that collecting them is costly

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],  # shrinking may recompile
)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        case = item.name.partition("[")[2][:-1]
        listed = any(case in mark.args for mark in item.iter_markers("slow_for"))
        if listed or any(case not in mark.args for mark in item.iter_markers("slow_except")):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public test sets, which are not part of this repository."""
    if not os.environ.get("ALVI_DATA"):
        pytest.skip("the public test sets are absent: set ALVI_DATA to their folder")
    return Path(os.environ["ALVI_DATA"]).resolve()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program holds many memory maps, and the kernel limits how many a process may have."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def traces(monkeypatch):
    """The problems for which `solve` builds a program during a test, starting from none."""
    from alvi_jax._jax import compiling
    from alvi_jax._model.binding import bind

    seen = []
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setattr(
        "alvi_jax._entry.solve.bind", lambda *a, **k: seen.append(a[0]) or bind(*a, **k)
    )
    return seen
