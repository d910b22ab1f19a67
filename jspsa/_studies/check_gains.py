"""What the theory of stochastic approximation asks of the gain exponents."""

from jspsa._core import checks


def check_gains(alpha: float, gamma: float | None = None) -> list[str]:
    """The conditions for convergence and asymptotic normality that the gain exponents break (Spall, 1992).

    An empty list means that all hold. With `gamma`, the error then falls as k^-(alpha / 2 - gamma), which is fastest
    at `alpha=1, gamma=1/6`. The conditions are sufficient and not necessary, and a loss that drifts needs them broken.

    Args:
        alpha: The exponent of the step gain.
        gamma: The exponent of the perturbation size. Leave it out for `robbins_monro`, which has none.

    Examples:
        >>> import jspsa
        >>> jspsa.check_gains(0.602, 0.101)
        []
        >>> jspsa.check_gains(0.602, 0.2)
        ['Convergence needs alpha - gamma > 1/2, or the noise does not average out.']
    """
    checks.number("alpha", alpha)
    conditions = {"Convergence needs alpha <= 1, or the steps add up to a finite distance.": alpha <= 1}
    if gamma is None:
        conditions["Convergence needs alpha > 1/2, or the noise does not average out."] = alpha > 0.5
    else:
        checks.number("gamma", gamma)
        slack = 1e-9  # so that rounding does not decide a case on the boundary
        conditions |= {
            "Convergence needs gamma > 0, or the bias of the estimate stays.": gamma > 0,
            "Convergence needs alpha - gamma > 1/2, or the noise does not average out.": alpha - gamma > 0.5 + slack,
            "Normality needs alpha > 2 gamma, or the error's variance does not shrink.": alpha > 2 * gamma + slack,
            "Normality needs gamma >= alpha / 6, or the bias outlasts the noise.": gamma >= alpha / 6 - slack,
        }
    return [condition for condition, holds in conditions.items() if not holds]
