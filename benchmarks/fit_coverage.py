"""How often `fit`'s 95% intervals hold the truth when the data is one run: `python benchmarks/fit_coverage.py [SETS]`.

Each data set has a truth of its own. A width is the median over the ideal one, which has the true covariance and
slopes at the usual parameters, and is at most the whole range. Prints the table of docs/fitting.md.
"""

import sys
from typing import NamedTuple

import numpy as np

import jspsa


class Job(NamedTuple):
    simulate: object  # simulate(x, rng, n): n runs, a row each; x may have a column for each
    usual: object  # the start; a truth lies within 25% of it, and the bounds at a third and three times
    budget: int
    counts: bool = False  # the outputs are independent Poisson counts

    @property
    def box(self):
        return np.divide(self.usual, 3), np.multiply(self.usual, 3.0)

    def case(self, run):
        rng = np.random.default_rng([5, run])
        truth = self.usual * np.exp(rng.uniform(-0.25, 0.25, len(self.usual)))
        return truth, self.simulate(truth, rng, 1)[0].astype(float), rng

    def ideal_width(self):
        runs = lambda x: self.simulate(x, np.random.default_rng(0), 20_000)
        steps = np.diag(self.usual) / 20
        slopes = np.array([(runs(self.usual + h) - runs(self.usual - h)).mean(0) / (2 * h.sum()) for h in steps])
        information = slopes @ np.linalg.pinv(np.cov(runs(np.array(self.usual)).T)) @ slopes.T
        return np.minimum(3.92 * np.sqrt(np.diag(np.linalg.inv(information))), self.box[1] - self.box[0])


def school(x, rng, n):
    """Pupils in bed on 14 days, of 763: the rates of infection and of recovery."""
    s, i, days = np.full(n, 753), np.full(n, 10), []
    for _ in range(28):
        new = rng.binomial(s, -np.expm1(-x[0] * i / 763 / 2))
        s, i = s - new, i + new - rng.binomial(i, -np.expm1(-x[1] / 2))
        days.append(i)
    return np.array(days[1::2]).T


def distancing(x, rng, n):
    """Reported cases and beds for 42 days: infection, days ill, contacts after day 16, and the share reported."""
    s, i, seen = np.full(n, 2970), np.full(n, 30), []
    for day in range(42):
        new = rng.binomial(s, -np.expm1(-x[0] * (x[2] if day >= 16 else 1) * i / 3000))
        s, i = s - new, i + new - rng.binomial(i, 1 / x[1])
        seen += [rng.binomial(new, x[3]), rng.binomial(i, 0.08)]
    return np.array(seen).T


def queue(x, rng, n):
    """People waiting and served in each of 24 half hours: the rates of arrival, of service and of giving up."""
    waiting, seen = np.zeros(n, int), []
    for rush in 1 + 0.6 * np.sin(np.arange(24) / 2):
        waiting = waiting + rng.poisson(x[0] * rush, n)
        served = np.minimum(waiting, rng.poisson(x[1], n))
        waiting = rng.binomial(waiting - served, np.exp(-x[2]))
        seen += [waiting, served]
    return np.array(seen).T


def decay(x, rng, n):
    return rng.poisson(x[0] * np.exp(-x[1] * np.linspace(0, 4, 20)[:, None]) + x[2], (20, n)).T


def influenza(x, rng, n):
    """The model of `jspsa.problems.epidemic`. It starts from three cases, so some of its outbreaks die out."""
    s, i, steps = np.full(n, 760), np.full(n, 3), []
    for _ in range(105):
        steps.append(i)
        new = rng.binomial(s, -np.expm1(-x[0] * i / 763 / 8))
        s, i = s - new, i + new - rng.binomial(i, -np.expm1(-x[1] / 8))
    return np.array(steps[::8]).T


JOBS = {
    "school": Job(school, [1.8, 0.46], 200),
    "influenza": Job(influenza, [1.85, 0.48], 200),
    "distancing": Job(distancing, [0.36, 6.0, 0.45, 0.3], 300),
    "queue": Job(queue, [40.0, 32.0, 0.15], 200),
    "decay": Job(decay, [80.0, 1.2, 5.0], 200, counts=True),
}


def interval(job, run):
    truth, data, rng = job.case(run)
    model = jspsa.blackbox(lambda x: job.simulate(x.T, rng, len(x)), batched=True)
    options = {"sigma": "poisson" if job.counts else "simulator", "lower": job.box[0], "upper": job.box[1]}
    return truth, *jspsa.fit(model, np.array(job.usual), data, key=run, max_evals=job.budget, **options).x_interval()


if __name__ == "__main__":
    print("| Simulator | Runs | Coverage, by parameter | Width over the ideal |\n|---|---|---|---|")
    for name, job in JOBS.items():
        truth, low, high = np.stack([interval(job, run) for run in range(int((sys.argv[1:] or [100])[0]))], axis=1)
        covers = ", ".join(f"{share:.0%}" for share in np.mean((low <= truth) & (truth <= high), axis=0))
        widths = ", ".join(f"{width:.2f}" for width in np.median(high - low, axis=0) / job.ideal_width())
        print(f"| {name} | {job.budget} | {covers} | {widths} |", flush=True)
