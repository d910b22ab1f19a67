"""Random jobs of nineteen kinds, each with a known least value, for `surrogate` beside `auto`.

    python benchmarks/costly_kinds.py [draw] [jobs of each kind and size]

A job's figure is log10 of the share of the start's gap that remains, down to `FLOOR`. The constants of `surrogate` were
chosen on draw 0, so report another. The script also counts the runs that end worse than their start, how often
`x_interval` holds the minimizer of the `SMOOTH` kinds, and the diagnoses of solved runs and of runs on pure noise.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

SIZES = (3, 100), (6, 200)  # parameters and measurements
FLOOR = -4
SMOOTH = "bowl", "wall", "well", "heavy tails", "growing noise"

# Each is 0 at z = 0 and more elsewhere, where z is a turned and stretched x less the minimizer.
SHAPES = {
    "bowl": lambda z: z @ z,
    "kinks": lambda z: np.sum(np.maximum(z, -3 * z)),
    "cone": lambda z: np.sqrt(z @ z),
    "cliff": lambda z: z @ z + 3 * (z[0] > 0.1),
    "wall": lambda z: np.sum(np.expm1(3 * z) - 3 * z),
    "well": lambda z: -np.expm1(-4 * z @ z / len(z) ** 0.5),
    "banana": lambda z: z[0] ** 2 + 4 * np.sum((z[1:] - 2 * z[:-1] ** 2) ** 2),
    "valleys": lambda z: z @ z + 0.15 * np.sum(1 - np.cos(12 * z)) / len(z) ** 0.5,
    "flat directions": lambda z: np.sum(np.log(np.cosh(3 * z[: (len(z) + 1) // 2]))),
}
OTHERS = "heavy tails", "growing noise", "failures", "whole numbers", "decades", "no bounds", "no noise", "on a bound"
KINDS = *SHAPES, *OTHERS, "paired", "positive"


class Job(NamedTuple):
    measure: Any  # measure(x, seed)
    gap: Any
    start: np.ndarray
    best: np.ndarray
    options: dict[str, Any]

    def figure(self, x):
        return max(np.log10(self.gap(np.asarray(x)) / self.gap(self.start) + 1e-30), FLOOR)


def job(kind, p, number, draw=0):
    rng = np.random.default_rng([draw, KINDS.index(kind), p, number])
    turn = np.linalg.qr(rng.normal(size=(p, p)))[0] if rng.random() < 0.7 else np.eye(p)
    matrix = np.exp(rng.uniform(-1, 1, p))[:, None] * turn
    best, start, slope = rng.uniform(0.2, 0.8, p), rng.uniform(0.1, 0.9, p), np.zeros(p)
    shape = SHAPES.get(kind, lambda z: np.sqrt(1 + 4 * z @ z) - 1 + 0.3 * np.sum(np.expm1(z) - z))
    width, options, bend = 10 ** rng.uniform(-1, 2, p), {}, lambda u: u
    if kind == "on a bound":
        best[::2], slope[::2] = 0, rng.uniform(0.2, 2)
    if kind == "whole numbers":
        width = rng.integers(6, 40, p).astype(float)
        best, start = np.round(best * width) / width, np.round(start * width) / width
        options["integer"] = np.arange(p) % 3 != 2
    if kind == "decades":  # the loss is simple in the logarithm, but the user has not said so
        bend, best = lambda u: np.log(u + 0.02) / 3, best**2
    if kind == "positive":  # likewise, with a lower bound that is small
        bend, best = lambda u: np.log(u) / 2, best**2
    if kind == "no bounds":
        width, start = np.full(p, width[0] ** 0.5), best + rng.normal(size=p) * 0.4
    else:
        options |= {"lower": width * (kind == "positive") / 1000, "upper": width}

    gap = lambda x: shape(matrix @ (bend(x / width) - bend(best))) + slope @ (x / width)
    usual = np.median([gap(u * width) for u in rng.uniform(0.1, 0.9, (30, p))])
    noise, offset = usual * 10 ** rng.uniform(-2, -0.6), usual * rng.normal() * 10

    def measure(x, seed):
        luck = np.random.default_rng(seed)
        error = luck.standard_t(2.2) / 2 if kind == "heavy tails" else luck.normal()
        if kind == "growing noise":
            error = error / 2 + gap(x) / noise * (luck.exponential() - 1) / 2
        if kind == "paired":
            error = (
                3 * error
                + 3 * luck.normal(size=p) @ (x / width)
                + np.random.default_rng([seed, *x.view(np.uint32)]).normal() / 3
            )
        if kind == "failures" and (
            luck.random() < 0.1 or (x / width - best) @ (best - start) > 0.1 * np.linalg.norm(best - start)
        ):
            return np.nan
        return offset + gap(x) + noise * error * (kind != "no noise")

    return Job(measure, gap, start * width, best * width, options)


def main(draw=1, count=4):
    import jspsa

    warnings.simplefilter("ignore")
    figures, held, doubted = {jspsa.surrogate: [], jspsa.auto: []}, [], []
    for kind in KINDS:
        for factory, found in figures.items():
            found.append([])
            for p, budget in SIZES:
                for number in range(count):
                    one, method = job(kind, p, number, draw), factory(budget, paired=kind == "paired")
                    options = {"lower": np.full(p, -np.inf), "upper": np.full(p, np.inf)} | one.options  # one program
                    result = jspsa.minimize(jspsa.blackbox(one.measure), one.start, method, key=number, **options)
                    found[-1].append(one.figure(result.x))
                    if factory is jspsa.surrogate and found[-1][-1] <= -1:
                        doubted.append(result.diagnosis != 0)
                    if factory is jspsa.surrogate and kind in SMOOTH:
                        low, high = result.x_interval()
                        held += list((low <= one.best) & (one.best <= high))
        print(
            f"{kind}:",
            "; ".join(f"{f.__name__} {np.median(found[-1]):.2f}" for f, found in figures.items()),
            flush=True,
        )
    for factory, found in figures.items():
        score, worse = np.median(found, 1).mean(), np.mean(np.array(found) > 0)
        print(f"{factory.__name__}: score {score:.2f}; {worse:.1%} worse than the start")
    print(f"95% intervals hold {np.mean(held):.0%} of {len(held)} parameters")
    print(f"{np.mean(doubted):.1%} of {len(doubted)} runs that left a tenth of the gap or less have a diagnosis")
    noise, (p, budget) = jspsa.blackbox(lambda x, rng: rng.normal()), SIZES[0]
    options = {"max_evals": budget, "lower": np.zeros(p), "upper": np.ones(p)}
    doubted = [jspsa.minimize(noise, np.full(p, 0.5), key=key, **options).diagnosis != 0 for key in range(25 * count)]
    print(f"{np.mean(doubted):.1%} of {len(doubted)} runs on pure noise have one")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
