"""Second-order SPSA."""

from jspsa._core import checks
from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Array, Gain, Method, Scalar
from jspsa._measuring.recipe import recipe
from jspsa._methods.newton.matrix import Average
from jspsa._methods.newton.probes import FOUR_POINTS, HessianProbes, mixed_difference
from jspsa._methods.newton.step import newton

THREE_POINTS = ((1, 1), (-1, -1), (0, 0))


@recipe
def spsa2(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    measurements: int = 4,
    samples: int = 1,
    feedback: bool = True,
    max_step: Gain | None = None,
    batch_size: int | None = None,
) -> Method:
    """Second-order SPSA, or 2SPSA (Spall, 2000): Newton steps with a Hessian that is averaged over the run.

        Ĥ = (y(x + c_k Δ + c_k Δ̃) - y(x + c_k Δ) - y(x - c_k Δ + c_k Δ̃) + y(x - c_k Δ)) / (2 c_k²) · sym(ΔΔ̃ᵀ)
        x ← x - a_k Π(H̄)⁻¹ g,   H̄ the average of the Ĥ, and g SPSA's estimate

    Π makes H̄ positive definite: each eigenvalue λ becomes √(λ² + e²), where e is H̄'s standard error. The step is
    solved for in the eigenbasis, and no inverse is formed. The state's `hessian` is H̄.

    A step costs four measurements in one batch, and O(p³) arithmetic. The limit is 2,048 parameters. Choose it for a
    badly conditioned loss with few parameters: the Hessian takes some multiple of p² steps to learn.

    Args:
        a: The share of a Newton step, so it does not depend on the loss's scale. Keep a_k below about 1/p.
        c: The size of a perturbation, or a schedule. Probes reach 2c. Curvature needs a larger c than a slope does.
        A: Damps the first steps.
        alpha: How fast steps shrink.
        gamma: How fast perturbations shrink.
        paired: Give the measurements of one sample the same key (common random numbers).
        measurements: 4, or 3 for the cheaper form that Spall's 1994 survey names. It is built here on the second
            difference of y at x and x ± c_k (Δ + Δ̃), whose ends also give the gradient.
        samples: How many samples to average in a step. Each costs `measurements`.
        feedback: Take out of each Ĥ the error that H̄ predicts for its Δ and Δ̃ (Spall, 2009), and weigh sample k by
            1 / (k/2 + p²), which keeps that stable. These weights are not Spall's. False gives the plain mean, which
            also holds the error of the perturbations. That is nothing for one parameter, and grows with their number.
        max_step: The longest step, or a schedule. The default, c_k √p (k + 1)², restrains only the first few.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> valley = lambda x: 100 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        >>> result = jspsa.minimize(valley, [-3.0, 0.0], jspsa.spsa2(a=1.0, c=0.5, A=5), key=0, steps=500)
        >>> result.x.round(1).tolist()
        [1.0, 1.0]
    """
    checks.one_of("measurements", measurements, (3, 4))
    samples, feedback = checks.whole("samples", samples), checks.flag("feedback", feedback)
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)

    def sample(probes: HessianProbes, average: Average) -> tuple[Array, Average]:
        first, second = probes.signs(samples)
        values = probes.measure_pattern(first, second, FOUR_POINTS if measurements == 4 else THREE_POINTS)
        if measurements == 4:
            gradient = probes.gradient((values[0] - values[1]) / 2, first)
            bends, predicted = mixed_difference(values), probes.form(average.mean, first, second)
        else:
            both = first + second
            gradient = probes.gradient((values[0] - values[1]) / 4, both)
            bends = ((values[0] - values[2]) + (values[1] - values[2])) / 2
            predicted = probes.form(average.mean, both, both) / 2
        if not feedback:
            return gradient, average.add(probes.hessian(bends, first, second))
        return gradient, average.correct(probes.hessian(bends - predicted, first, second), gradient.size**2 / samples)

    gains = step_gain(a, A, alpha), perturbation_gain(c, gamma)
    return newton("spsa2", *gains, sample, paired=paired, batch_size=batch_size, max_step=max_step)
