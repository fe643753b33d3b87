"""Ways round the compiler, each with the version that needs it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

# The mark for one kernel is not documented, so only the versions that were tried get it.
HAS_SMALL_CALLS = jax.__version_info__[:2] in ((0, 10), (0, 12))
_OLD_XLA = jax.__version_info__[:2] == (0, 10)
# XLA's older CPU emitters compile a solve in half the time. Only jaxlib 0.10 still has them.
QUICK_COMPILE: Any = {"xla_cpu_use_fusion_emitters": False} if _OLD_XLA else None
# Launching its kernels is all that a tiny program spends, so optimising them gains nothing.
UNOPTIMISED: Any = {
    **(QUICK_COMPILE or {}),
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
    _UNTRACED = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether no transformation is in progress. Only then may a `jit` set compiler options."""
    return get_opaque_trace_state() == _UNTRACED


def computed_once(condition: Array) -> Array:
    """XLA 0.10 to 0.12 recomputes a condition in each kernel that uses it, but not a root."""
    return jnp.sqrt(jnp.asarray(condition, jnp.float32)) > 0


def pieces(vector: Array, sizes: list[int]) -> list[Array]:
    """Split a vector. Empty pieces are made afresh, since jaxlib 0.10 miscompiles an empty slice
    of a concatenation."""
    filled = [size for size in sizes if size]
    parts = iter(jax.lax.split(vector, filled) if len(filled) > 1 else [vector])
    return [next(parts) if size else jnp.zeros(0, vector.dtype) for size in sizes]
