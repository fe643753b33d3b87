"""Host factors are freed, whichever thread asks for the next ones."""

import os
import pathlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from alvi_jax._sparse.host_factors import HostFactors
from alvi_jax._sparse.pattern import Pattern

STATM = pathlib.Path("/proc/self/statm")


@pytest.mark.skipif(not STATM.exists(), reason="reads Linux's count of resident pages")
def test_memory_is_level_over_unsymmetric_factorisations_from_new_threads():
    n, rng, resident = 400, np.random.default_rng(0), []
    pattern = Pattern(*np.ones((n, n)).nonzero(), np.ones(n))
    factors = HostFactors(pattern)
    for _ in range(60):
        values = rng.normal(size=pattern.size) + n * (pattern.rows == pattern.columns)
        with ThreadPoolExecutor(1) as thread:
            assert np.isfinite(thread.submit(factors.solve, values, np.ones(n)).result()).all()
        resident.append(int(STATM.read_text().split()[1]) * os.sysconf("SC_PAGESIZE"))
    assert resident[-1] - resident[19] < 25e6  # the factors of 40 calls take 70 MB
