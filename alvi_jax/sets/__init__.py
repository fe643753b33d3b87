"""Closed convex sets, for a problem's `domain` and, where they are cones, for `InCone`.

Vector sets act on the last axis of each leaf and `PSDCone` on the last two, so an array of shape
`(k, 3)` holds k separate vectors.
"""

from ._ball import Ball, Halfspace
from ._base import AbstractSet
from ._box import Box, NonNegative
from ._composite import Product
from ._epigraph import Epigraph
from ._opaque import Projection
from ._psd import PSDCone
from ._second_order import SecondOrderCone
from ._simplex import L1Ball, Simplex

__all__ = [
    "AbstractSet",
    "Ball",
    "Box",
    "Epigraph",
    "Halfspace",
    "L1Ball",
    "NonNegative",
    "PSDCone",
    "Product",
    "Projection",
    "SecondOrderCone",
    "Simplex",
]
