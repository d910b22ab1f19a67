"""Gradient estimators: where to probe, and how the measurements become a gradient.

Pass one to `jspsa.estimate_gradient` or `jspsa.grad`. All probes of an estimate reach the loss as one batch, unless
`batch_size` caps how many are in memory at once. A difference with a failed measurement is left out.
"""

from jspsa.estimators._design import Estimator
from jspsa.estimators._finite_difference import finite_difference
from jspsa.estimators._higher_order import higher_order, kernel
from jspsa.estimators._low_rank import dense_leaves, low_rank
from jspsa.estimators._parallel import parallel
from jspsa.estimators._per_example import per_example
from jspsa.estimators._random_direction import random_direction
from jspsa.estimators._simultaneous import one_measurement, simultaneous

__all__ = [
    "Estimator",
    "dense_leaves",
    "finite_difference",
    "higher_order",
    "kernel",
    "low_rank",
    "one_measurement",
    "parallel",
    "per_example",
    "random_direction",
    "simultaneous",
]
