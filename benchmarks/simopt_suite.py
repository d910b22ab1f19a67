"""Problems from the SimOpt testbed (simoptlib 1.2.4) for the default method, beside SimOpt's own solvers.

Each keeps its default start, bounds, direction and budget, and one replication is one measurement. jspsa gets those and
a function of `x` and `seed`, in which equal seeds give common random numbers. The true value of a point is its mean
over the replications `HELD_OUT`. A figure is the median over runs of the true gap to `best`, as a share of the gap at
the start; lower is better. `best` is the best true value that any run has reached, so a figure can fall below zero.

simopt_peers.json has `start`, `best` and the figures of SimOpt's solvers at their defaults. They all use common
random numbers, and ASTRODF also reads the simulator's own gradient where there is one (CNTNEWS-1, SAN-1 and MM1-1).
`--peers` runs them and prints that file again, with the stored `best` unless one of them betters it.
`--costly` runs `surrogate` with 200 measurements, beside the same figures of the peers at their full budgets.

It needs `pip install simoptlib==1.2.4`, which pins NumPy and so is in no extra.
"""

import json
import pathlib
import sys

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a, mrgm2
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

import jspsa

PROBLEMS = ("CNTNEWS-1", "SAN-1", "SSCONT-1", "IRONORECONT-1", "MM1-1", "DYNAMNEWS-1")
PEERS = ("ASTRODF", "NELDMD", "STRONG", "SPSA")
RUNS = 7
HELD_OUT = range(2**31, 2**31 + 200)  # above every seed that jspsa gives


def replication(problem):
    """One replication as `f(x, seed)`. The seed alone sets the state of each of the model's streams."""

    def f(x, seed):
        states = np.random.default_rng(seed).integers(1, mrgm2, (problem.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(map(float, x)), problem)
        solution.attach_rngs([MRG32k3a(tuple(state)) for state in states], copy=False)
        problem.simulate(solution)
        return float(solution.objectives[0, 0])

    return f


def true_values(problem, points):
    f = replication(problem)
    return np.array([np.mean([f(x, seed) for seed in HELD_OUT]) for x in points])


def figure(values, start, best):
    shares = (values - best) / (start - best)
    return round(float(np.median(np.where(np.isnan(shares), np.inf, shares))), 4)


def by_default(problem):
    loss, x0 = jspsa.blackbox(replication(problem)), np.array(problem.factors["initial_solution"], float)
    box = {"lower": np.array(problem.lower_bounds, float), "upper": np.array(problem.upper_bounds, float)}
    make, budget = (jspsa.surrogate, 200) if "--costly" in sys.argv else (jspsa.auto, problem.factors["budget"])
    method, maximize = make(budget, paired=True), problem.minmax[0] > 0
    return [jspsa.minimize(loss, x0, method, key=run, maximize=maximize, **box).x for run in range(RUNS)]


def by_peer(problem, peer):
    history, _ = run_solver(solver_directory[peer](), problem, RUNS, n_jobs=1)
    return history.groupby("mrep")["solution"].last().tolist()


def peers(problems, stored):
    """Run SimOpt's solvers, and return the table that is stored."""
    table = {}
    for name in problems:
        problem = problem_directory[name]()
        values = {peer: true_values(problem, by_peer(problem, peer)) for peer in PEERS}
        start = float(true_values(problem, [problem.factors["initial_solution"]])[0])
        reached = np.concatenate([[stored.get(name, {}).get("best", start)], *values.values()])
        best = float(np.nanmax(reached) if problem.minmax[0] > 0 else np.nanmin(reached))
        table[name] = {"start": start, "best": best, **{peer: figure(v, start, best) for peer, v in values.items()}}
        print(name, table[name], file=sys.stderr, flush=True)
    return table


def scores(problems, stored):
    """Print each problem beside its peers, and return jspsa's figures."""
    found = {}
    for name in problems:
        problem, known = problem_directory[name](), stored[name]
        found[name] = figure(true_values(problem, by_default(problem)), known["start"], known["best"])
        rows = {"jspsa": found[name], **{peer: known[peer] for peer in PEERS}}
        print(name + ":", "; ".join(f"{who} {share:.3f}" for who, share in rows.items()), flush=True)
    return found


def main(problems, path):
    stored = json.loads(path.read_text())
    if "--peers" in sys.argv:
        print(json.dumps(peers(problems, stored), indent=1))
    else:
        scores(problems, stored)


if __name__ == "__main__":
    main(PROBLEMS, pathlib.Path(__file__).with_name("simopt_peers.json"))
