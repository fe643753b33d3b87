"""Direct solves with matrices of one pattern: in JAX if it is a band, and otherwise on the host."""

import functools
import os
import threading

import jax
import numpy as np
from jax import Array

from .._jax.host import call_on_host
from .._linalg.jacobian import Linear
from .banded import Band
from .host_factors import HostFactors
from .pattern import Pattern
from .worker import Worker

_LONGEST_BAND_ON_CPU = 5000  # beyond it, a CPU runs JAX's loop over the blocks too slowly
_BYTES_PER_ENTRY = 48  # of a triangular factor: L and U, their indices, and room to work
_MEMORY_SHARE = 0.5
_BATCH_BYTES = 2**29  # of the factors that are kept for the instances of a batch


def host_memory() -> float:
    """The bytes that this process can have."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    try:
        with open("/sys/fs/cgroup/memory.max", encoding="ascii") as container_limit:
            limits.append(int(container_limit.read()))
    except (OSError, ValueError):
        pass
    return min(limits)


class SparseSolver:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.band = pattern, Band.of(pattern)
        self._factors: list[HostFactors] = []
        self._lock, self._worker = threading.Lock(), Worker()

    @property
    def name(self) -> str:
        return "sparse" if self.band is None else "banded"

    @functools.cached_property
    def bytes_needed(self) -> float:
        in_band = self.band and self.band.width * self.pattern.order
        return _BYTES_PER_ENTRY * (self.pattern.fill.entries if in_band is None else in_band)

    @property
    def fits(self) -> bool:
        return self.bytes_needed <= _MEMORY_SHARE * host_memory()

    @property
    def operations(self) -> float:
        """Roughly, those of one factorisation."""
        if self.band is None:
            return self.pattern.fill.operations
        return self.pattern.order * (self.band.width + 1) ** 2

    def factor(self, values: Array) -> Linear:
        """The solve with this matrix. It has no derivative, and a singular matrix gives NaN."""
        on_host = functools.partial(call_on_host, self._solve_on_host, values)
        if self.band is None:
            return on_host
        in_jax = self.band.factor(values)
        if self.band.width <= 1 or self.pattern.order <= _LONGEST_BAND_ON_CPU:
            return in_jax
        return lambda b: jax.lax.platform_dependent(b, cpu=on_host, default=in_jax)

    def _solve_on_host(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Each instance of a batch keeps its own factors, as far as memory allows."""
        shape = np.broadcast_shapes(values.shape[:-1], b.shape[:-1])
        matrices = values.reshape(-1, values.shape[-1])
        owners = np.broadcast_to(np.arange(len(matrices)).reshape(values.shape[:-1]), shape)
        b, x = np.broadcast_to(b, (*shape, b.shape[-1])), np.empty((*shape, b.shape[-1]))
        with self._lock, np.errstate(all="ignore"):
            for index in np.ndindex(shape):
                slot = min(owners[index], int(_BATCH_BYTES / max(self.bytes_needed, 2**20)))
                while len(self._factors) <= slot:
                    self._factors.append(HostFactors(self.pattern, self._worker))
                x[index] = self._factors[slot].solve(matrices[owners[index]], b[index])
        return x
