"""`auto` on small problems that each set one trap, and how far its diagnoses can be believed.

A share is the true gap to the best value that remains, over the gap at the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jspsa

RUNS = 200
SOLVED, NO_GAIN = 0.1, 0.9  # shares


class Problem(NamedTuple):
    gap: object  # gap(x)
    start: object
    noise: object  # a standard deviation, or loss(x, key)
    budget: int = 2000
    options: dict | None = None


def games(x, key):
    return jnp.mean(jax.random.uniform(key, (20,)) < jax.nn.sigmoid(0.05 * jnp.sum((x - jnp.array([3, 2])) ** 2)))


def costs(x):
    return jnp.sum(x / 2 + 1 / x) - x.size * 2**0.5


TRAPS = {
    "an optimum near a bound": Problem(lambda x: jnp.sum((x - 0.2) ** 2), np.full(3, 5.0), 0.1, options={"lower": 0.0}),
    "a wall, and noise that grows": Problem(
        costs,
        np.full(13, 8.0),
        lambda x, key: costs(x) + 0.18 * x.sum() * jax.random.normal(key),
        options={"lower": 0.01},
    ),
    "a well that is shallower than two noises": Problem(
        lambda x: 1 - jnp.exp(-jnp.sum((x - 90) ** 2) / 600), np.full(3, 80.0), 0.7
    ),
    "sizes 10,000 times apart": Problem(
        lambda x: jnp.sum((x / jnp.array([0.02, 200]) - 1) ** 2), np.array([0.01, 100]), 0.01, 500
    ),
    "20 angles": Problem(
        lambda x: 20 - jnp.sum(jnp.cos(x) * jnp.cos(jnp.roll(x, 1))),
        np.random.default_rng(0).uniform(-3.1, 3.1, 20),
        0.5,
    ),
    "two parameters that do nothing": Problem(lambda x: (x[0] - 1) ** 2, np.zeros(3), 0.1),
    "a start beside an infinite loss": Problem(
        lambda x: jnp.where(x[0] < 0, jnp.inf, jnp.sum((x - 1) ** 2)), np.zeros(2), 0.0
    ),
    "games, from the best whole numbers": Problem(
        lambda x: 1 + jnp.sum((x - jnp.array([3, 2])) ** 2),
        np.array([3.0, 2.0]),
        games,
        200,
        {"lower": 0.0, "upper": 16.0, "integer": True},
    ),
}


def run(problem, runs=RUNS):
    """The result, and each run's share."""
    gap, noise = problem.gap, problem.noise
    loss = noise if callable(noise) else lambda x, key: gap(x) + noise * jax.random.normal(key)
    options = {"replicates": runs, "max_evals": problem.budget, "progress": False} | (problem.options or {})
    result = jspsa.study(loss, problem.start, key=0, **options)
    return result, np.asarray(jax.vmap(gap)(result.x) / gap(jnp.asarray(problem.start)))


def graded(x, key, shape, noise):
    """A bowl, a cone, a well or a plateau. The gap is 1 at the start, and `key` also moves the optimum."""
    shift, luck = jax.random.split(key)
    u = jnp.mean((x - 1 + 0.1 * noise * jax.random.normal(shift, x.shape)) ** 2)
    return jnp.stack([u, jnp.sqrt(u), jnp.expm1(-u) / np.expm1(-1), 1.0])[shape] + noise * jax.random.normal(luck)


def graded_runs():
    """The diagnoses and the shares of runs whose noise goes from slight to hopeless."""
    for p, paired in [(2, False), (20, False), (5, True)]:
        for budget in (200, 2000):
            for shape in range(4):
                for noise in (0.03, 0.3, 1.0, 3.0, 10.0):
                    options = {"replicates": 50, "extras": {"shape": shape, "noise": noise}, "progress": False}
                    result = jspsa.study(graded, np.zeros(p), jspsa.auto(budget, paired=paired), key=0, **options)
                    u = np.mean((np.asarray(result.x) - 1) ** 2, axis=1)
                    yield np.asarray(result.diagnosis), [u, u**0.5, np.expm1(-u) / np.expm1(-1), u * 0 + 1][shape]


if __name__ == "__main__":
    judged = []
    print("| Trap | Median share | Runs worse than the start | Farthest move |\n|---|---|---|---|")
    for name, problem in TRAPS.items():
        result, shares = run(problem)
        judged.append((np.asarray(result.diagnosis), shares))
        farthest = np.abs(result.x - problem.start).max()
        print(f"| {name} | {np.median(shares):.2g} | {np.mean(shares > 1):.1%} | {farthest:.3g} |", flush=True)
    diagnoses, shares = map(np.concatenate, zip(*judged, *graded_runs(), strict=True))
    print("\n| Runs | Number | With a diagnosis |\n|---|---|---|")
    for name, chosen in {"solved": shares <= SOLVED, "no real gain": shares >= NO_GAIN}.items():
        print(f"| {name} | {chosen.sum():,} | {np.mean(diagnoses[chosen] != jspsa.Diagnosis.NONE):.1%} |")
