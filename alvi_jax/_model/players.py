"""What a game's operator tells the solver: which entries each player controls."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._common.trees import Layout


class Players(eqx.Module):
    """How the variable is divided.

    Attributes:
        own_gradients: For players along the first axis of every array, `fn(new, u)`: the gradient
            of each if it alone moved from `u` to `new`. With None, `u` is a tuple of strategies.
    """

    own_gradients: Callable[[Any, Any], Any] | None

    def entries(self, layout: Layout) -> np.ndarray:
        """A row for each player, of its places in the flat variable, padded with -1."""
        ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
        if self.own_gradients is not None:
            leaves = np.split(np.arange(layout.size), ends[:-1])
            return np.hstack([leaf.reshape(layout.shapes[0][0], -1) for leaf in leaves])
        sizes = np.array([Layout.of(own, layout.dtype).size for own in layout.abstract()])
        places = np.arange(sizes.max())
        return np.where(places < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + places, -1)


class HasPlayers(eqx.Module):
    """An operator that stacks each player's gradient in its own strategy."""

    @abc.abstractmethod
    def _players(self, u: Any, args: Any) -> Players:
        """Traced for profiles like `u`."""
