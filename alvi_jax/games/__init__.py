"""Games from their players' costs, and how efficient their equilibria are."""

from ._bimatrix import bimatrix
from ._deviation import Deviations, deviation_gains
from ._feasibility import feasibility
from ._local import is_local_nash
from ._nash import minimax, nash, player_multipliers, symmetric_nash
from ._prices import Price, price_of_anarchy, price_of_stability
from ._welfare import egalitarian, player_costs, utilitarian

__all__ = [
    "Deviations",
    "Price",
    "bimatrix",
    "deviation_gains",
    "egalitarian",
    "feasibility",
    "is_local_nash",
    "minimax",
    "nash",
    "player_costs",
    "player_multipliers",
    "price_of_anarchy",
    "price_of_stability",
    "symmetric_nash",
    "utilitarian",
]
