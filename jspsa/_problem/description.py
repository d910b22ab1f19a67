"""The parts of a `misfit` that can be read only beside the parameters, or have to be traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.checks import is_traced
from jspsa._core.space import Space, per_leaf, require
from jspsa._core.types import Tree
from jspsa._losses.misfit import Observations
from jspsa._losses.noise import FlatPrior, flat_prior, poisson
from jspsa._losses.response import Response
from jspsa._problem.domain import by_label
from jspsa._problem.traced import Traced, trace


def described(response: Response, x0: Tree, x: Tree, space: Space) -> Response:
    """For the parameters `x`, which the user gave as `x0`."""
    if not isinstance(response, Observations):
        return response
    laws = tuple(
        law and _traced(law, data) for law, data in zip(response.laws, response.split(response.data), strict=False)
    )
    return dataclasses.replace(response, laws=laws, prior=response.prior and _prior(response.prior, x0, x, space))


def _traced(law: jax.tree_util.Partial, data: np.ndarray) -> Traced:
    remedy = (
        "It gets a series of means, and gives their standard deviations, as `lambda m: (m + m**2 / 5) ** 0.5` does."
    )
    try:
        traced = trace(
            lambda mean: jnp.broadcast_to(law(mean), data.shape),
            jax.ShapeDtypeStruct(data.shape, jnp.result_type(float)),
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"JAX cannot trace the function in `sigma`. {remedy} Use `jax.numpy`, not NumPy.") from error
    is_checked = law.func is not poisson and not is_traced(data, sigma := law(data))
    if is_checked and np.any(~(np.asarray(sigma) > 0) & (np.abs(data) > 0)):
        raise ValueError(f"The function in `sigma` is not positive at the data. {remedy}")
    return traced


def _prior(prior: tuple[Tree, Tree], x0: Tree, x: Tree, space: Space) -> FlatPrior:
    dtype = trees.working_dtype(x)
    centre, width = (
        per_leaf("prior", by_label("prior", part, x0), x, blank, dtype)
        for part, blank in zip(prior, (1.0, np.inf), strict=True)
    )
    require(
        lambda c, w: np.isfinite(c) & (w > 0),
        "`prior`{} needs a finite centre and a positive standard deviation.",
        centre,
        width,
    )
    if space.log is not None:
        positive = "`prior`{} needs a positive centre where `log` is set. Give the value itself, not its logarithm."
        require(lambda centre, log: ~log | (centre > 0), positive, centre, space.log)
    return flat_prior(centre, width, x)
