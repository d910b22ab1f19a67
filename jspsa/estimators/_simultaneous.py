"""Spall's simultaneous perturbation estimate."""

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, averaging


@recipe
def simultaneous(
    samples: int = 1,
    sides: int = 2,
    sequential: bool = False,
    *,
    distribution: str = "bernoulli",
    batch_size: int | None = None,
) -> Estimator:
    """Move every parameter at once by ±c, and divide one difference among them (Spall, 1992).

        g_i = (y(x + cΔ) - y(x - cΔ)) / (2 c Δ_i)

    An estimate costs `2 * samples` measurements, or `samples + 1` if one-sided, for any number of parameters.

    Args:
        samples: How many independent estimates to average.
        sides: 2, or 1 to take each difference against one measurement at x.
        sequential: Measure one probe at a time and draw its signs again when they are needed, for a model so large
            that a second copy matters. It is `batch_size=1`.
        distribution: Of the entries of Δ. "bernoulli" is ±1, which is asymptotically the best. "segmented_uniform"
            is uniform on ±[0.5, 1.5], and "u_shaped" has a density proportional to Δ¹⁰ on [-1, 1]. Uniform and normal
            entries are not valid, since 1/Δ has no variance. "hadamard" is not random: it cycles through the rows
            of a Hadamard matrix, so that the errors cancel in each cycle of at most 2p estimates (Bhatnagar, Fu,
            Marcus and Wang, 2003).
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: 3 * x[0], 0.1, jspsa.estimators.simultaneous(samples=4))
        >>> round(float(g(jnp.zeros(2), key=jax.random.key(0))[0]), 3)
        3.0
    """
    checks.one_of("sides", sides, (1, 2))
    if checks.flag("sequential", sequential) and batch_size not in (None, 1):
        warn("`batch_size` has no effect, since `sequential=True` makes it 1. Leave one out.")
    return _perturbing(distribution, samples, sides, 1 if sequential else batch_size)


@recipe
def one_measurement(samples: int = 1, *, distribution: str = "bernoulli", batch_size: int | None = None) -> Estimator:
    """The simultaneous estimate from a single measurement, with no difference (Spall, 1997).

        g_i = y(x + cΔ) / (c Δ_i)

    An estimate costs `samples` measurements. Choose it when the system changes too fast to be measured twice.
    The level of the loss acts as noise, so subtract from the loss what you know of its least value.
    `distribution="hadamard"` cancels the level over each cycle.

    Args:
        samples: How many estimates to average.
        distribution: As in `simultaneous`.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> method = jspsa.spsa(a=0.1, c=0.5, A=10, estimator=jspsa.estimators.one_measurement())
        >>> result = jspsa.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.0, 0.0], method, key=0, steps=2000)
        >>> int(result.nfev), bool(result.fun < 0.02)
        (2001, True)
    """
    return _perturbing(distribution, samples, 0, batch_size)


# The size of an entry as a function of a uniform draw from [0, 1), and the largest size.
_SIZES = {
    "segmented_uniform": (lambda u: 0.5 + u, 1.5),
    "u_shaped": (lambda u: (1 - u) ** (1 / 11), 1.0),
}


def _perturbing(distribution: str, samples: int, sides: int, batch_size: int | None) -> Estimator:
    """The estimator that averages slope / Δ over `samples` perturbations Δ."""
    samples = checks.whole("samples", samples)
    if distribution in ("uniform", "normal", "gaussian", "v_shaped"):
        raise ValueError(
            f"`distribution`={distribution!r} is not valid for SPSA. The estimate divides by each entry of the "
            "perturbation, and this distribution has so much mass near zero that E[1/Δ²] is infinite, and with it "
            "the estimate's variance. Use 'bernoulli', or `random_direction`, which multiplies by the entries instead."
        )
    checks.one_of("distribution", distribution, ("bernoulli", *_SIZES, "hadamard"))

    def bernoulli(params: Tree, seed: Seed, count: Array) -> Design:
        return averaging(samples, lambda row: seed.signs(params, row), batch_size)

    def sized(params: Tree, seed: Seed, count: Array) -> Design:
        size, reach = _SIZES[distribution]

        def direction(row: Array) -> Tree:
            draws = seed.fold("size").draw(jax.random.uniform, params, row)
            return jax.tree.map(lambda sign, u: sign * size(u), seed.signs(params, row), draws)

        return averaging(samples, direction, batch_size, lambda i: jax.tree.map(jnp.reciprocal, direction(i)), reach)

    def hadamard(params: Tree, seed: Seed, count: Array) -> Design:
        # Column 0 is all ones, so only a two-sided difference can use it: the others need columns that sum to zero.
        columns = jnp.arange(trees.size(params), dtype=jnp.uint32) + jnp.uint32(sides != 2)

        def direction(index: Array) -> Tree:
            # An entry of Sylvester's matrix is the parity of row & column, so the rows repeat with no modulus.
            row = jnp.asarray(count * samples + index).astype(jnp.uint32)
            return trees.unravel(jnp.where(lax.population_count(row & columns) & 1, -1.0, 1.0), params)

        return averaging(samples, direction, batch_size)

    design = {"bernoulli": bernoulli, "hadamard": hadamard}.get(distribution, sized)
    return Estimator(design, sides, batch_size, cyclic=distribution == "hadamard")
