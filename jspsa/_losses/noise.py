"""The data's noise and the parameters' prior, from the words in which a modeller gives them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.checks import is_traced
from jspsa._core.space import per_leaf
from jspsa._core.types import Array, Tree
from jspsa._losses.labels import is_pandas, places
from jspsa._losses.series import Layout, Series, children


def poisson(mean: Array) -> Array:
    return jnp.sqrt(jnp.abs(mean))


def with_laws(sigma: Tree, layout: Layout) -> tuple[Tree, tuple[Any, ...]]:
    """`sigma` with 1 in place of each name or function, and those as a function for each series."""
    is_law = lambda part: isinstance(part, str) or callable(part)

    def law_of(series: Series) -> Any:
        part = sigma
        for key in series.path:
            part = (
                part
                if is_law(part)
                else children(part)[0].get(key)
                if isinstance(part, Mapping | list | tuple)
                else None
            )
        if isinstance(part, str) and part != "poisson":
            raise ValueError(
                f'`sigma` has {part!r}. Give "simulator" for all the data; or for each series "poisson", a function of '
                "the mean, or standard deviations."
            )
        return jax.tree_util.Partial(poisson if isinstance(part, str) else part) if is_law(part) else None

    if not any(laws := tuple(map(law_of, layout.series))):
        return sigma, ()
    return jax.tree.map(lambda part: 1.0 if is_law(part) else part, sigma, is_leaf=is_law), laws


def factored(covariance: Any, data: Any, layout: Layout) -> tuple[Any, Any]:
    """The standard deviations, and the matrix that whitens what is left. Entries without data drop out."""
    if is_pandas(covariance) and covariance.ndim == 2 and isinstance(layout, Series) and layout.labels:
        covariance = covariance.iloc[
            tuple(places(own, layout.labels, "`covariance`", "`data`") for own in covariance.axes)
        ]
    xp: Any = jnp if is_traced(covariance, data) else np
    matrix, eye, seen = xp.asarray(covariance, float), xp.eye(len(data)), ~xp.isnan(data)
    if matrix.shape != eye.shape:
        raise ValueError(f"`covariance` has shape {matrix.shape}. Give it shape {eye.shape}, for the flattened data.")
    matrix = xp.where(seen[:, None] & seen[None], matrix, eye)
    with np.errstate(all="ignore"):
        sigma = xp.sqrt(xp.diag(matrix))
        matrix = matrix / sigma[:, None] / sigma[None]
    if xp is np and not (np.allclose(matrix, matrix.T, atol=1e-6) and np.linalg.eigvalsh(matrix)[0] > 1e-13):
        raise ValueError(
            "`covariance` must be symmetric and positive definite. Leave out entries of the data that the others "
            "determine, or add to its diagonal."
        )
    return sigma, xp.linalg.inv(xp.linalg.cholesky(matrix)).T


def prior_parts(prior: Tree) -> tuple[Tree, Tree]:
    """The centres and the standard deviations, each in the dicts of `prior`."""
    if isinstance(prior, Mapping):
        parts = {name: prior_parts(part) for name, part in prior.items() if part is not None}
        return {name: part[0] for name, part in parts.items()}, {name: part[1] for name, part in parts.items()}
    if type(prior) not in (tuple, list) or len(prior) != 2 or (type(prior) is list and isinstance(prior[0], tuple)):
        raise TypeError(
            f'`prior` has {prior!r}. Give a centre and a standard deviation, as in {{"days": (6.0, 1.5)}}. For an '
            "array, give a tuple of its centres and its standard deviations."
        )
    return prior[0], prior[1]


class FlatPrior(NamedTuple):
    """With an entry for each parameter. The standard deviation is infinite for one that has no prior."""

    centre: Any
    width: Any


def flat_prior(centre: Tree, width: Tree, x: Tree) -> FlatPrior:
    xp, dtype = jnp if is_traced(centre, width) else np, trees.working_dtype(x)

    def flat(part: Tree, blank: float) -> Any:
        leaves = zip(jax.tree.leaves(per_leaf("prior", part, x, blank, dtype)), jax.tree.leaves(x), strict=True)
        return xp.concatenate([xp.broadcast_to(leaf, np.shape(like)).ravel() for leaf, like in leaves])

    return FlatPrior(flat(centre, 1.0), flat(width, np.inf))
