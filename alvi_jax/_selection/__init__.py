"""Selection among the solutions of a variational inequality."""

from ._base import Selection
from ._descent import RegularizationPath
from ._extragradient import IPREG, IREG, REG
from ._select import select
from ._sequential import ISR

__all__ = ["IPREG", "IREG", "ISR", "REG", "RegularizationPath", "Selection", "select"]
