"""`auto` against its peers' stored scores on the noisy suites. Prints the table of docs/auto.md and draws its figure.

It needs the `bench` extra. Name a suite as the argument to run only that one, with no figure.
"""

import itertools
import json
import pathlib
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
from noisy_peers import STORE
from noisy_suite import SEEDS, SUITES, Problem, best_of, medians

import jspsa

FIGURE = pathlib.Path(__file__).parents[1] / "docs" / "figures" / "auto.png"
KEY = jax.random.key(0)


def run_together(problems, budget):
    """Each problem's result, as one replicate of a study. That takes a tenth of the time of separate runs."""

    def measure(points):
        own = points.reshape(len(problems), -1, points.shape[-1])
        return np.array([problem(x) for problem, batch in zip(problems, own, strict=True) for x in batch])

    loss = jspsa.blackbox(measure, batched=True)
    result = jspsa.study(loss, problems[0].x0, key=KEY, replicates=len(problems), max_evals=budget, progress=False)
    assert (result.nfev == budget).all(), "a run stopped early, and its points went to another's problem"
    return result.x


def auto_scores(suite):
    table = {}
    for dim, budget in suite.budgets.items():
        runs = list(itertools.product(suite.functions, suite.noises, SEEDS))
        problems = [Problem(function, dim, noise, suite.first_instance + seed) for function, noise, seed in runs]
        for (function, noise, _), problem, x in zip(runs, problems, run_together(problems, budget), strict=True):
            table.setdefault(f"f{function}/p{dim}/noise{noise}", []).append(problem.score(x))
    return table


def check_against_minimize():
    """A replicate must be what a user gets from `minimize`. On the sphere, as a rugged loss amplifies rounding."""
    together = run_together([Problem(1, 5, 0.01, instance) for instance in (1, 2, 3)], 500)
    for index, x in enumerate(together):
        problem, key = Problem(1, 5, 0.01, 1 + index), jax.random.fold_in(KEY, index)
        alone = jspsa.minimize(jspsa.blackbox(problem), problem.x0, jspsa.auto(500), key=key, progress=False)
        np.testing.assert_allclose(alone.x, x, atol=1e-6)


def print_table(title, tables):
    cells = list(tables["auto"])
    print(f"\n| {title} | Score | Cells won | Runs worse than the start |\n|---|---|---|---|")
    for name, table in tables.items():
        rivals = best_of([other for other in tables.values() if other is not table], cells)
        own, worse = medians(table, cells), np.mean(np.array(list(table.values())) > 0)
        print(f"| {name} | {own.mean():.2f} | {np.mean(own < rivals):.0%} | {worse:.1%} |")
    best = best_of([table for name, table in tables.items() if name != "auto"], cells)
    print(f"| the best peer in each cell | {best.mean():.2f} | | |\n")
    lost = zip(cells, medians(tables["auto"], cells) - best, strict=True)
    print("Lost by:", ", ".join(f"{cell} {margin:.2f}" for cell, margin in sorted(lost) if margin >= 0), flush=True)


def draw(axes, title, tables):
    suite, peers = SUITES[title], [table for name, table in tables.items() if name != "auto"]
    for dim, marker in zip(suite.budgets, "os^", strict=False):
        cells = [cell for cell in tables["auto"] if f"/p{dim}/" in cell]
        axes.scatter(best_of(peers, cells), medians(tables["auto"], cells), 22, marker=marker, label=f"p = {dim}")
    axes.axline((0, 0), slope=1, color="0.6", linewidth=1, zorder=0)
    axes.text(0.97, 0.12, "auto wins below the line", transform=axes.transAxes, ha="right", color="0.4")
    axes.set(title=f"The {title} suite", xlabel="the best peer's score in the cell", ylabel="auto's score")
    axes.legend(frameon=False, loc="upper left")


if __name__ == "__main__":
    check_against_minimize()
    peers = json.loads(STORE.read_text())
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    for title, axes in zip(sys.argv[1:] or SUITES, panels, strict=False):
        tables = {"auto": auto_scores(SUITES[title]), **peers[title]}
        print_table(title, tables)
        draw(axes, title, tables)
    if not sys.argv[1:]:
        FIGURE.parent.mkdir(exist_ok=True)
        figure.savefig(FIGURE, dpi=110)
