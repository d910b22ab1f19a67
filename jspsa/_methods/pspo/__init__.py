"""Parallel simultaneous perturbation optimization."""

from jspsa._core import checks
from jspsa._core.checks import warn
from jspsa._core.types import Gain, Method, Scalar
from jspsa._measuring.recipe import recipe
from jspsa._methods.pspo.guarded import guarded
from jspsa._methods.pspo.printed import printed
from jspsa._methods.pspo.rounds import Rounds


@recipe
def pspo(
    c: Gain,
    *,
    rounds: int | None = None,
    tolerance: Gain | None = None,
    noise: Scalar | None = None,
    variant: str = "guarded",
    max_rounds: int | None = None,
    paired: bool = False,
    batch_size: int | None = None,
) -> Method:
    """Conjugate gradients on a gradient that is measured in M parallel rounds (Alaeddini and Klein).

        g = the fit to M differences, as in `estimators.parallel`
        d ← -g + β d,   β = max(0, gᵀ(g - g_old) / g_oldᵀg_old)
        x ← x - d · slope / curvature,   both measured along d

    It needs no step gain, and the loss's scale does not matter. Choose it when many measurements can run at once,
    so that steps are what you wait for.

    A step costs 2M + 12 measurements in two batches: the gradient, then three points along d, four times each. A step
    that would go beyond those points is first tried, in a batch of 4 more. The repeats give the noise: the curvature
    counts as at least two standard errors, steps shrink while the slope is lost in the noise, and the three points
    move out, up to 16 times as far, while they show nothing else.

    With `tolerance` ε, M is Theorem 1's max(p, σ²p / (c²ε²)), which keeps the gradient's mean error within ε. If `c`,
    `tolerance` and `noise` are all numbers, M is exactly that. Otherwise it is rounded up at each step to one of at
    most six sizes from p to `max_rounds`, and the state's `rounds` says which. `nfev` counts only that size, although
    a `study` of a JAX loss computes each size that any replicate needs, and your own `vmap` may compute them all.

    Args:
        c: The size of a perturbation: a constant, or an Optax schedule. Probes lie about c√p from x, so the loss
            should be roughly quadratic over that distance, and change by more than its noise.
        rounds: M. Give this or `tolerance`; with neither, M is p. Below p, directions are not conjugate.
        tolerance: The error that the gradient may have: a number, or a schedule.
        noise: σ, the standard deviation of one measurement. By default it is estimated as the run goes, which with
            `tolerance` adds 24 measurements to the first step.
        variant: "guarded", or "paper" for Algorithm 2 as printed, at 3(M + 1) measurements a step and 2 more in the
            first. That one is for comparison: its steps are p times too short, some runs diverge, and it refuses p=2.
        max_rounds: A cap on M where `rounds` is not given; the tolerance may be missed at the cap. An M that changes
            is capped at max(p, 512) by default.
        paired: Give the measurements of one difference the same key (common random numbers).
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> loss = lambda x, key: jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)
        >>> result = jspsa.minimize(loss, [-4.0, 0.0, 5.0], jspsa.pspo(c=1.0, rounds=4), key=0, steps=3)
        >>> result.x.round(1).tolist()
        [1.0, 1.0, 1.0]
    """
    checks.one_of("variant", variant, ("guarded", "paper"))
    if variant == "paper" and noise is not None and tolerance is None:
        warn("`noise` has no effect in the paper's variant without `tolerance`. Leave it out.")
    plan = Rounds(c, rounds, tolerance, noise, max_rounds, checks.flag("paired", paired), batch_size)
    return guarded(plan) if variant == "guarded" else printed(plan)
