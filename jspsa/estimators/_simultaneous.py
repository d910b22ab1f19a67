"""Spall's simultaneous perturbation estimate."""

from jspsa._core import checks
from jspsa._core.checks import warn
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Estimator
from jspsa.estimators._perturbations import perturbing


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
    return perturbing(distribution, samples, sides, 1 if sequential else batch_size)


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
    return perturbing(distribution, samples, 0, batch_size)
