"""Estimates whose bias falls faster than c², because they probe at several distances."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, averaging

_ORDERS = (2, 4, 6, 8, 10)  # beyond these the weights magnify rounding more than they remove bias


@recipe
def higher_order(order: int = 4, *, batch_size: int | None = None) -> Estimator:
    """Combine central differences of several widths, so that their leading errors cancel (Fabian, 1967).

        g_i = Σ_j v_j (y(x + c u_j e_i) - y(x - c u_j e_i)) / (2 c u_j)

    This form spaces the widths evenly, u_j = j / m for j up to m = order / 2, and v extrapolates them to width zero.
    An estimate costs `order * p` measurements. Choose it for a very smooth loss whose noise calls for a large c.
    Where a difference failed, the parameter gets the mean of its other ones.

    Args:
        order: The power of c in the bias: 2, 4, 6, 8 or 10. With `alpha=1` and `gamma=1 / (2 * order + 2)` the
            error falls as k^(-order / (2 * order + 2)).
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: x**4, 1.0, jspsa.estimators.higher_order(4))
        >>> round(float(g(jnp.array(1.0), key=jax.random.key(0))), 3)
        4.0
    """
    order = checks.whole("order", order)
    checks.one_of("order", order, _ORDERS)
    m = order // 2
    widths = np.arange(1, m + 1) / m
    weights = np.linalg.solve(np.vander(widths**2, increasing=True).T, np.eye(m)[0])

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        p, dtype = trees.size(params), trees.working_dtype(params)

        def direction(i: Array) -> Tree:
            width = (i // p + 1).astype(dtype) / m
            return trees.unravel(jnp.where(jnp.arange(p, dtype=i.dtype) == i % p, width, 0), params)

        def combine(slopes: Array) -> Tree:
            table = slopes.reshape(m, p) / jnp.asarray(widths[:, None], slopes.dtype)
            extrapolated = jnp.sum(jnp.asarray(weights[:, None], slopes.dtype) * table, axis=0)
            best = jnp.where(jnp.isfinite(extrapolated), extrapolated, jnp.nanmean(table, axis=0))
            return trees.unravel(trees.finite_or_zero(best), params)

        return Design(m * p, direction, combine)

    return Estimator(design, 2, batch_size)


@recipe
def kernel(order: int = 2, *, measurements: int = 2, samples: int = 1, batch_size: int | None = None) -> Estimator:
    """Probe at a random distance, and weigh the slope by a kernel of it (Polyak and Tsybakov, 1990).

        g = K(r) Δ (y(x + c r Δ) - y(x - c r Δ)) / (2 c),   or from one measurement   g = K(r) Δ y(x + c r Δ) / c

    This form has one r, uniform on [-1, 1], and random signs Δ. K is the sum of Legendre polynomials for which
    E[r K] = 1 and E[r^j K] = 0 at every other j up to `order`: 3r at order 2, and 15r(5 - 7r²)/4 at order 4.
    An estimate costs `measurements * samples`, for any number of parameters and any order. Choose a high order for
    a very smooth loss and a long run: it buys a smaller bias with a larger variance.

    Args:
        order: The power of c in the bias: 2, 4, 6, 8 or 10.
        measurements: 2, or 1 for no difference. The level of the loss then acts as noise.
        samples: How many independent estimates to average.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: x**4, 1.0, jspsa.estimators.kernel(4, samples=10_000))
        >>> round(float(g(jnp.array(1.0), key=jax.random.key(0))))  # a central difference gives 8
        4
    """
    order, samples = checks.whole("order", order), checks.whole("samples", samples)
    checks.one_of("order", order, _ORDERS)
    checks.one_of("measurements", measurements, (1, 2))
    series = [(2 * n + 1) * legendre.Legendre.basis(n).deriv()(0.0) for n in range(order)]
    coefficients = legendre.leg2poly(series)[::-1]

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        def distance(row: Array) -> Array:
            return 2 * seed.fold("distance").draw(jax.random.uniform, jnp.float32(0), row) - 1

        def weighted(row: Array) -> Tree:
            weight = jnp.polyval(jnp.asarray(coefficients, jnp.float32), distance(row))
            return trees.scaled(weight, seed.signs(params, row))

        return averaging(
            samples, lambda row: trees.scaled(distance(row), seed.signs(params, row)), batch_size, weighted
        )

    return Estimator(design, 2 if measurements == 2 else 0, batch_size)
