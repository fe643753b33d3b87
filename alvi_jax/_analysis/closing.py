"""A user's function, made fit to be differentiated and run many times within one program."""

from collections.abc import Callable
from typing import Any

from .._jax.lapack import serialised
from .._jax.programs import Closed
from .stop_gradients import without_stops


def closed(fn: Callable[..., Any], *example: Any) -> Closed:
    return Closed(fn, *example, rewrite=lambda jaxpr: serialised(without_stops(jaxpr)))
