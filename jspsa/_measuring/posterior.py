"""What a method knows of the parameters at the end of a run."""

import math
from typing import Any, NamedTuple

from jspsa._core.types import Array


class Posterior(NamedTuple):
    """Student's distribution around the parameters.

    Attributes:
        covariance: Of the flattened parameters, in the method's units. It is infinite where one is unknown.
        freedom: The degrees of freedom; infinite for a normal distribution.
        slices: The method's model of the loss along each parameter, for `Result.slices`.
    """

    covariance: Array
    freedom: Any = math.inf
    slices: dict[str, Any] | None = None
