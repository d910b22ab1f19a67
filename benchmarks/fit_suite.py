"""Calibration problems: a noisy simulator with many outputs, and the data that it should match.

The score is log10 of the final misfit over the first, as the mean of the problems' medians; lower is better. The misfit
is that of the simulator's mean, so it can reach zero. Run this file to score `jspsa.fit` beside the peers'
stored scores, or with `--peers` to print those again (it needs dfo-ls and cma).
"""

import json
import pathlib
import sys

import numpy as np

import jspsa

RUNS = 7
ROUTES = np.random.default_rng(0).random((90, 60)) < 0.08


def outbreak(x):
    """New cases per day of an SEIR model: infection, onset and recovery rates, and the first cases."""
    s, e, i, cases = 1e4, 0.0, 20 * x[3], []
    for _ in range(40):
        infected, ill = s * (1 - np.exp(-0.9 * x[0] * i / 1e4)), e * (1 - np.exp(-0.4 * x[1]))
        s, e, i = s - infected, e + infected - ill, i * np.exp(-0.2 * x[2]) + ill
        cases.append(ill)
    return np.array(cases)


def predators(x):
    prey, hunters, seen = 3.0, 1.0, []
    for _ in range(20):
        prey *= np.exp(0.25 * (x[0] - 0.5 * x[1] * hunters))
        hunters *= np.exp(0.25 * min(0.3 * x[2] * prey - 0.6 * x[3], 4))
        seen += [prey, hunters]
    return np.array(seen)


def peaks(x):
    t = np.linspace(0, 12, 60)
    height, place, width = x.reshape(3, 3)
    return height @ np.exp(-(((t - (3 * np.arange(1, 4) + 2 * (place - 1))[:, None]) / width[:, None]) ** 2))


def conduction(x):
    """Temperatures along a rod of 20 unknown conductivities, heated at each of three places."""
    stiffness = np.diag(x[:-1] + x[1:]) - np.diag(x[1:-1], 1) - np.diag(x[1:-1], -1)
    return np.linalg.solve(stiffness, np.eye(19)[:, [3, 9, 15]]).ravel()


def traffic(x):
    """Counts on 90 links that saturate, from the demand between 60 pairs of places."""
    return 900 * np.tanh(ROUTES @ (100 * x) / 900)


# name: (mean of the simulator, parameters, measurements). Parameters lie in [0.2, 3], and every run starts from 1.
PROBLEMS = {
    "outbreak": (outbreak, 4, 150),
    "predators": (predators, 4, 150),
    "peaks": (peaks, 9, 300),
    "conduction": (conduction, 20, 500),
    "traffic": (traffic, 60, 1000),
}
NOISES = (0.02, 0.2)  # of each output, as a share of its size


class Case:
    def __init__(self, mean, p, budget, noise, run):
        self.mean, self.budget, self.noise, self.calls = mean, budget, noise, 0
        self.x0, self.lower, self.upper = np.ones(p), np.full(p, 0.2), np.full(p, 3.0)
        self.rng = np.random.default_rng([run, p])
        self.data = mean(np.exp(self.rng.uniform(-0.5, 0.5, p)))

    def simulate(self, x):
        self.calls += 1
        y = self.mean(np.asarray(x, float))
        return y * (1 + self.noise * self.rng.normal(size=y.shape))

    def residuals(self, x):
        return self.simulate(x) - self.data

    def loss(self, x):
        return float(np.sum(self.residuals(x) ** 2))

    def misfit(self, x):
        return np.sum((self.mean(np.asarray(x, float)) - self.data) ** 2)


def scores(solve, problems=PROBLEMS):
    """For each problem and noise, the log10 of each run's share of the first misfit."""

    def one(case, run):
        x = solve(case, run)
        assert case.calls <= case.budget, f"{case.calls} measurements"
        return round(float(np.log10(case.misfit(x) / case.misfit(case.x0) + 1e-12)), 3)

    return {
        f"{name} {noise}": [one(Case(*problem, noise, run), run) for run in range(RUNS)]
        for name, problem in problems.items()
        for noise in NOISES
    }


def summary(own, peers):
    """The score, the share of problems won against the best peer in each, and the share of runs that end worse."""
    medians = {cell: np.median(runs) for cell, runs in own.items()}
    won = [medians[cell] < min(np.median(peer[cell]) for peer in peers.values()) for cell in own]
    return np.mean(list(medians.values())), np.mean(won), np.mean(np.array(list(own.values())) > 0)


def fit(case, run):
    model = jspsa.blackbox(case.simulate)
    return jspsa.fit(model, case.x0, case.data, key=run, max_evals=case.budget, lower=case.lower, upper=case.upper).x


def dfo_ls(case, run):
    import dfols

    np.random.seed(run)  # noqa: NPY002 (DFO-LS draws from the global state)
    options = {"maxfun": case.budget, "objfun_has_noise": True, "scaling_within_bounds": True, "do_logging": False}
    return dfols.solve(case.residuals, case.x0, bounds=(case.lower, case.upper), **options).x


def cma_es(case, run):
    import cma

    search = cma.CMAEvolutionStrategy(case.x0, 0.4, {"bounds": [0.2, 3.0], "seed": run + 1, "verbose": -9})
    while case.calls + search.popsize <= case.budget:
        points = search.ask()
        search.tell(points, [case.loss(x) for x in points])
    return search.result.xfavorite


PEERS = {"DFO-LS": dfo_ls, "CMA-ES": cma_es}

if __name__ == "__main__":
    if "--peers" in sys.argv:
        sys.exit(print(json.dumps({name: scores(solve) for name, solve in PEERS.items()})))
    stored = json.loads(pathlib.Path(__file__).with_name("fit_suite_peers.json").read_text())
    for name, result in {**stored, "jspsa fit": scores(fit)}.items():
        others = {other: peer for other, peer in stored.items() if other != name}
        print("{}: score {:.2f}, {:.0%} won, {:.0%} end worse".format(name, *summary(result, others)))
