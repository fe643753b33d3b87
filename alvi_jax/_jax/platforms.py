"""The kind of device that the program now being traced will run on."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

from .._common.checks import is_concrete

_platform = contextvars.ContextVar[str | None]("platform", default=None)


def platform() -> str:
    device: Any = _platform.get() or jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device) or jax.default_backend()


def platform_of(leaves: list[Any]) -> str:
    """That of the arrays or the mesh among `leaves`, if some are placed. A tracer does not say."""
    for leaf in leaves:
        if isinstance(leaf, jax.sharding.Mesh):
            return leaf.devices.flat[0].platform
        if isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed:
            return next(iter(leaf.sharding.device_set)).platform
    return platform()


@contextlib.contextmanager
def on_platform(name: str) -> Iterator[None]:
    token = _platform.set(name)
    try:
        yield
    finally:
        _platform.reset(token)
