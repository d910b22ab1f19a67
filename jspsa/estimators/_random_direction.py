"""Estimates that multiply a slope by its random direction."""

import functools
import math

import jax
import jax.numpy as jnp

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._core.xla import materialize
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, averaging

_CUBE = math.sqrt(3)  # the half-width at which a uniform entry has variance 1
_LEAST = 1e-7  # a divisor for a normal draw that came out as zero


def _uniform(seed: Seed, size: int, row: Array) -> Array:
    return seed.draw(
        functools.partial(jax.random.uniform, minval=-_CUBE, maxval=_CUBE), jnp.zeros(size, jnp.float32), row
    )


def _gaussian(seed: Seed, size: int, row: Array) -> Array:
    return seed.normals(size, row)


def _sphere(seed: Seed, size: int, row: Array) -> Array:
    normal = seed.normals(size, row)
    return normal / materialize(jnp.maximum(jnp.sqrt(jnp.mean(normal**2)), _LEAST))


def _cauchy(seed: Seed, size: int, row: Array) -> Array:
    normal = seed.draw(jax.random.normal, jnp.zeros(size + 1, jnp.float32), row)
    return normal[1:] / jnp.maximum(jnp.abs(normal[0]), _LEAST)


SAMPLERS = {"sphere": _sphere, "uniform": _uniform, "gaussian": _gaussian, "cauchy": _cauchy}


@recipe
def random_direction(
    samples: int = 1, sides: int = 2, *, distribution: str = "sphere", batch_size: int | None = None
) -> Estimator:
    """Multiply the slope along a random direction by that direction (Ermoliev, 1969; Kushner and Clark, 1978).

        g = d (y(x + c d) - y(x - c d)) / (2 c)

    An estimate costs `2 * samples` measurements, or `samples + 1` if one-sided. Choose it over `simultaneous` when
    the probes should not favour the axes, or to descend a smoothed loss.

    Args:
        samples: How many independent estimates to average.
        sides: 2, or 1 to take each difference against one measurement at x.
        distribution: Of d. "sphere" has radius √p and "uniform" fills the cube ±√3, so that, as for "gaussian", each
            entry has variance 1 and the estimate needs no rescaling. "cauchy" is the multivariate Cauchy law, and
            its slope is multiplied by (p + 1) d / (1 + |d|²). With the last two, the mean estimate is the gradient
            of the loss convolved with the law of c d (Styblinski and Tang, 1990). Cauchy probes go very far, so that
            mean exists only on a loss that grows more slowly than a quadratic. On a quadratic itself two sides cancel
            the square, but one side has no mean. Set bounds, or use `smoothed_sa`, whose steps have a fixed length.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: x[0] + 2 * x[1], 0.1, jspsa.estimators.random_direction(samples=1000))
        >>> g(jnp.zeros(2), key=jax.random.key(0)).round().tolist()
        [1.0, 2.0]
    """
    samples = checks.whole("samples", samples)
    checks.one_of("sides", sides, (1, 2))
    checks.one_of("distribution", distribution, SAMPLERS)

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        def direction(row: Array) -> Tree:
            return trees.unravel(SAMPLERS[distribution](seed, trees.size(params), row), params)

        def cauchy_score(row: Array) -> Tree:
            d = direction(row)
            return trees.scaled((trees.size(params) + 1) / (1 + trees.dot(d, d)), d)

        return averaging(samples, direction, batch_size, cauchy_score if distribution == "cauchy" else None, None)

    return Estimator(design, sides, batch_size)
