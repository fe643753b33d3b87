"""The adaptor for a user's own set."""

import abc
from typing import Any, ClassVar

from .._common.trees import Layout
from ._base import AbstractSet
from ._opaque import Projection


class Set(AbstractSet):
    """A closed convex set of your own. Declare its parameters as fields, and write `project`.

    It is an Equinox module, so the parameters can be traced, batched and differentiated.

    Attributes:
        is_cone: Set this to True in the class if the set is a cone. `InCone` then accepts it.
    """

    is_cone: ClassVar[bool] = False

    @abc.abstractmethod
    def project(self, u: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The point of the set that is nearest to `u` in the Euclidean norm, shaped like `u`.

        Newton steps and the derivatives of a solution come from autodiff of this method.
        """

    @property
    def _is_cone(self) -> bool:
        return self.is_cone

    @property
    def _separable(self) -> bool:
        return False

    def _traced(self, u: Any) -> Any:
        return Projection(self._checked)._traced(u)

    def _bind(self, u: Any) -> Any:
        return Projection(self._checked)._bind(u)

    def _checked(self, u: Any) -> Any:
        image, layout = self.project(u), Layout.of(u, float)
        layout.require_match(image, f"The result of `{type(self).__name__}.project`", "`u`")
        return image

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return self.project(z)
