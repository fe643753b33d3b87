"""Spreading a batch over devices, with no communication between them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._common.checks import is_concrete


def choose_mesh(arrays: list[Any], batch: int, devices: Sequence[Any] | None) -> Any:
    """The mesh to spread over, or None for one device.

    Arrays that are already placed stay where they are. That covers a batch sharded over hosts.
    """
    if devices is None:
        if jax.device_count() == 1:
            return None
        context = jax.sharding.get_abstract_mesh()
        meshes = [context, *(jax.typeof(array).sharding.mesh for array in arrays)]
        if (mesh := next((mesh for mesh in meshes if not mesh.empty), None)) is not None:
            return None if mesh.manual_axes or mesh.size == 1 else mesh
        if any(is_concrete(array) and getattr(array, "committed", False) for array in arrays):
            return None
        devices = jax.local_devices()[:batch]
        if len(devices) == 1:
            return None
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"`devices` must be a list from `jax.devices()`, got {devices!r}.")
    return Mesh(np.array(devices), ("batch",))


def pad_lanes(x: Array, padding: int) -> Array:
    """Append copies of the last lane. Unlike zeros, they are a problem that can be solved."""
    return jnp.concatenate([x, jnp.repeat(x[-1:], padding, axis=0)]) if padding else x


def spread(fn: Callable[[list[Array], Any], Any], batched: list[Array], mesh: Any) -> Any:
    """Call `fn(share, count)` on each device, where the first `count` of its share are real."""
    batch = batched[0].shape[0]
    if mesh is None:
        return fn(batched, batch)
    axes, share = mesh.axis_names, -(-batch // mesh.size)
    padding = share * mesh.size - batch
    batched = [pad_lanes(x, padding) for x in batched]
    # The check of varying axes rejects loop states that start as constants.
    result = jax.shard_map(
        lambda local: fn(local, batch - share * jax.lax.axis_index(axes)),
        mesh=mesh,
        in_specs=PartitionSpec(axes),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )(batched)
    return jax.tree.map(lambda leaf: leaf[:batch], result) if padding else result
