"""What a method knows of the parameters at the end of a run."""

import math
from typing import Any, NamedTuple

from jspsa._core.types import Array
from jspsa._losses.weights import Weights


class Assessment(NamedTuple):
    """What a fit has to say besides.

    Attributes:
        unknown: The parameters whose effect the runs did not tell from the others'.
        few_runs: Whether more runs might.
        moving: Whether the next step would be longer than the errors.
        one_run: Whether an error would more than double if the data were one run of the model.
        weights: Those of the residuals in the misfit.
        freedom: Its degrees of freedom.
        scatter: Its variance for data that the model fits, over a chi-squared distribution's.
        runs: The outputs of some runs near the parameters, padded with NaN.
    """

    unknown: Array
    few_runs: Array
    moving: Array
    one_run: Array
    weights: Weights
    freedom: Array
    scatter: Array
    runs: Array


class Posterior(NamedTuple):
    """Student's distribution around the parameters.

    Attributes:
        covariance: Of the flattened parameters, in the method's units. It is infinite where one is unknown.
        freedom: The degrees of freedom; infinite for a normal distribution.
        slices: The method's model of the loss along each parameter, for `Result.slices`.
        unit: The length of each parameter's unit in `covariance`, where its square might be out of range.
    """

    covariance: Array
    freedom: Any = math.inf
    slices: dict[str, Any] | None = None
    unit: Any = 1.0
    assessment: Assessment | None = None
