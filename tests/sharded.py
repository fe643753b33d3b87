"""Run by `test_processes.py`: on several devices, or with ADDRESS and INDEX as one of two hosts."""

import re
import sys

import jax
import numpy as np

import alvi_jax as alvi

jax.config.update("jax_enable_x64", True)
hosts = len(sys.argv) > 1
offsets = np.random.default_rng(0).normal(size=(8 if hosts else 7, 2))
M, given = np.array([[2.0, 1.0], [-1.0, 1.0]]), offsets
if hosts:
    address, index = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "hosts"), jax.P("hosts"))
    given = jax.make_array_from_process_local_data(sharding, np.split(offsets, 2)[index])


def loss(M, offsets):
    problem = alvi.VI(lambda u, c: M @ u + c)
    options = {"in_axes": (None, None, 0), "solver": alvi.ALAVI(), "atol": 1e-11, "chunk_size": 2}
    values = alvi.solve_batch(problem, np.zeros(2), offsets, **options).value
    return (values**2).sum() / 2, values


program = jax.jit(jax.grad(loss, has_aux=True)).lower(M, given).compile()
gradient, values = program(M, given)
exact = -np.linalg.solve(M, offsets.T).T
np.testing.assert_allclose(gradient, -np.linalg.solve(M.T, exact.T @ exact), atol=1e-8)
checked = set()
for shard in values.addressable_shards:
    np.testing.assert_allclose(shard.data, exact[shard.index], atol=1e-9)
    checked.update(range(len(exact))[shard.index[0]])

text = program.as_text()
assert f"num_partitions={jax.device_count()}" in text
collective = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute)(-start)?\(")
assert collective.search(text) and not collective.search(text[: text.index("ENTRY")])
print(f"checked {len(checked)} of {len(exact)}")
