"""`surrogate` under noisy constraints and under a projection, on jobs whose best cost SLSQP finds from the exact means.

    python benchmarks/costly_limits.py [runs] [job...]

It prints the share of runs whose answer is truly feasible, and the median and 90th percentile of their excess cost.
"""

import sys
import warnings

import numpy as np
import optax
import scipy.optimize

import jspsa


def staffing(x):
    """Three stations in a row, whose mean time in the queue must stay under 1."""
    return x @ [1, 2, 1.5], [np.sum(1 / (x - [1, 2, 1.5])) - 1]


def design(x):
    """A curved cost under two limits, both of which bind."""
    return 5 + np.sum((x - [2, 1.5, 1]) ** 2), [x @ x / 2 - 1, x[0] - x[1] ** 2 - 0.2]


def slack(x):
    """A limit that does not bind."""
    return 2 + np.sum(np.cosh(x - [1, 0.5, 0])), [x.sum() - 3]


def shares(x):
    """Five shares that sum to one, one of which is best at zero."""
    return 3 - np.array([2, 1.5, 1.2, 1, 0.1]) @ np.log1p(4 * x) / 2, []


JOBS = {  # the means, the bounds, the budget, and the noise of the cost and of a limit with the mean g
    "staffing": (staffing, 2.5, 10, 3, 200, 0.0, lambda g, rng: (g + 1) * (rng.gamma(25) / 25 - 1)),
    "design": (design, -2, 2, 3, 200, 0.3, lambda g, rng: 0.2 * rng.normal(size=2)),
    "slack": (slack, -2, 2, 3, 200, 0.3, lambda g, rng: 0.3 * rng.normal()),
    "shares": (shares, 0, 1, 5, 150, 0.05, None),
}


def main(runs=20, *names):
    warnings.simplefilter("ignore")
    for name in names or JOBS:
        means, lower, upper, p, budget, noise, of_limits = JOBS[name]

        def simulate(x, rng, means=means, noise=noise, of_limits=of_limits):
            cost, limits = means(x)
            cost += noise * rng.normal()
            return (cost, np.array(limits) + of_limits(np.array(limits), rng)) if of_limits else cost

        kept = {"type": "ineq", "fun": lambda x, means=means: -np.array(means(x)[1])}
        kept = kept if of_limits else {"type": "eq", "fun": lambda x: x.sum() - 1}
        starts = np.random.default_rng(0).uniform(lower, upper, (int(runs), p))
        exact = {"fun": lambda x, means=means: means(x)[0], "bounds": [(lower, upper)] * p, "constraints": kept}
        least = min(best.fun for x0 in starts if (best := scipy.optimize.minimize(x0=x0, **exact)).success)
        loss, options = jspsa.constrained(jspsa.blackbox(simulate)), {"lower": lower, "upper": upper}
        if not of_limits:
            loss, options = jspsa.blackbox(simulate), {"projection": optax.projections.projection_simplex}
            starts /= starts.sum(1, keepdims=True)
        found = [means(jspsa.minimize(loss, x0, key=i, max_evals=budget, **options).x) for i, x0 in enumerate(starts)]
        feasible = np.mean([np.all(np.array(limits) <= 0) for _, limits in found])
        median, high = np.quantile([cost / least - 1 for cost, _ in found], [0.5, 0.9])
        print(f"{name}: {feasible:.0%} feasible; excess cost {median:.2%}, {high:.2%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
