"""An estimator from a function that draws its directions."""

from collections.abc import Callable

import jax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, averaging
from jspsa.extend._stacks import as_like, as_stack


@recipe
def estimator(
    directions: Callable[[Tree, Array], Tree], combine: Callable[[Tree, Array], Tree] | None = None, *, sides: int = 2
) -> Estimator:
    """A way to probe, for `estimate_gradient`, `grad` and every `estimator=`.

    Bounds, whole numbers, pairing, `difference` losses and failures are dealt with as for the library's own.

    Args:
        directions: `directions(params, key)` gives trees like `params`, stacked on a leading axis. The loss is
            measured at `params ± c * direction`.
        combine: `combine(directions, slopes)` gives the gradient, from the slope along each, which is NaN where a
            measurement failed. The default is the mean of slope times direction over the others. That is unbiased if
            a direction's entries have unit variance and no correlation.
        sides: 2, or 1 to measure only the plus sides and the centre.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> def rotated_axes(params, key):
        ...     return params.size**0.5 * jax.random.orthogonal(key, params.size)
        >>> gradient = jspsa.grad(lambda x: x @ jnp.array([1.0, 2.0]), 0.1, jspsa.extend.estimator(rotated_axes))
        >>> gradient(jnp.zeros(2), key=jax.random.key(0)).round(3).tolist()
        [1.0, 2.0]
    """
    if not callable(directions) or not (combine is None or callable(combine)):
        raise TypeError("`directions` and `combine` must be functions: see `help(jspsa.extend.estimator)`.")
    checks.one_of("sides", sides, (1, 2))

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        drawn, rounds = as_stack("`directions`", directions(params, seed.fold("directions").key()), params)
        drawn = trees.cast_like(drawn, trees.zeros(params))
        plain = averaging(rounds, lambda index: jax.tree.map(lambda leaf: leaf[index], drawn), None, reach=None)
        if combine is None:
            return plain
        return plain._replace(combine=lambda slopes: as_like("What `combine` returns", combine(drawn, slopes), params))

    return Estimator(design, sides)
