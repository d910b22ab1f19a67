"""`auto` on problems that are drawn at random: their kind, size, noise, scaling, budget and workers.

A share is the true gap that remains, over the gap at the start. The argument is the seed of the draw. Choose constants
on one, and report on another. To compare with another release, run this file with that one on the path.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jspsa

PROBLEMS, WRECKED = 280, 0.3  # for each job; a share
KINDS = {
    "bowl": lambda u, w: jnp.mean(w * u**2),
    "cone": lambda u, w: jnp.sqrt(jnp.mean(w * u**2)),
    "kinked": lambda u, w: jnp.mean(w * jnp.abs(u)),
    "lopsided": lambda u, w: jnp.mean(w * (jnp.expm1(u) - u)),
    "well": lambda u, w: -jnp.expm1(-jnp.mean(w * u**2) / 2),
    "rippled": lambda u, w: jnp.mean(w * u**2) + 0.3 * jnp.mean(1 - jnp.cos(11 * u)),
    "stepped": lambda u, w: jnp.mean(w * jnp.round(8 * u) ** 2) / 64,
}
# How the loss is measured; whether it has bounds; whether it has workers; and the range of its parameters' number.
JOBS = [
    ("plain", False, False, (2, 6)),
    ("plain", False, True, (30, 80)),
    ("plain", True, False, (6, 20)),
    ("paired", False, True, (3, 30)),
    ("difference", True, True, (4, 30)),
]


def draw(rng, p, is_bounded):
    def between(low, high, *shape):
        return np.exp(rng.uniform(np.log(low), np.log(high), (PROBLEMS, *shape)))

    scale = between(0.5, 5, 1) * (between(0.01, 100, p) if is_bounded else np.ones(p))
    weights = between(1, 1000, 1) ** -np.linspace(0, 1, p)
    mirror = rng.normal(size=(PROBLEMS, p))
    start = scale * rng.normal(size=(PROBLEMS, p)) * rng.choice([0, 1, 5], (PROBLEMS, 1))
    return {
        "kind": np.arange(PROBLEMS) % len(KINDS),
        "start": start,
        "best": start + scale * rng.uniform(0.2, 1.5, (PROBLEMS, p)) * rng.choice([-1, 1], (PROBLEMS, p)),
        "scale": scale,
        "weights": weights / weights.mean(1, keepdims=True),
        "mirror": mirror / np.linalg.norm(mirror, axis=1, keepdims=True) * rng.integers(2, size=(PROBLEMS, 1)),
        "noise": between(0.003, 3),  # as a share of the first gap
    }


def gap(x, problem):
    u = (x - problem["best"]) / problem["scale"]
    u -= 2 * problem["mirror"] * (problem["mirror"] @ u)
    return jnp.stack([kind(u, problem["weights"]) for kind in KINDS.values()])[problem["kind"]]


def share(problem, key, method, measured, is_bounded):
    first, best, scale = gap(problem["start"], problem), problem["best"], problem["scale"]

    def plain(x, key):
        return gap(x, problem) / first + problem["noise"] * jax.random.normal(key)

    def paired(x, key):  # a key also moves the optimum, which pairing does not cancel
        shift, luck = jax.random.split(key)
        return plain(x + 0.1 * problem["noise"] * scale * jax.random.normal(shift, x.shape), luck)

    duel = jspsa.difference(lambda x, y, key: plain(x, key) - gap(y, problem) / first)
    loss = {"plain": plain, "paired": paired, "difference": duel}[measured]
    box = {"lower": best - 2 * scale, "upper": best + 3 * scale} if is_bounded else {}
    return gap(jspsa.minimize(loss, problem["start"], method, key=key, **box).x, problem) / first


def row(name, shares):
    score = np.mean(np.log10(np.clip(shares, 1e-6, 10)))
    print(f"| {name} | {score:.2f} | {np.mean(~(shares <= WRECKED)):.0%} |", flush=True)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    rng, found = np.random.default_rng(seed), []
    print("| Problems | Mean log₁₀ share | Wrecked |\n|---|---|---|")
    for measured, is_bounded, has_workers, sizes in JOBS:
        p, budget = int(rng.integers(*sizes)), 100 * int(rng.integers(6, 40))
        workers = int(2 ** rng.integers(2, 6)) if has_workers else None
        method, problems = jspsa.auto(budget, workers=workers, paired=measured == "paired"), draw(rng, p, is_bounded)
        solve = jax.vmap(lambda *drawn, job=(method, measured, is_bounded): share(*drawn, *job))
        shares = np.asarray(jax.jit(solve)(problems, jax.random.split(jax.random.key(seed), PROBLEMS)))
        row(f"{measured}, p = {p}{', bounds' * is_bounded}, {budget:,} measurements, {workers or 1} at once", shares)
        found.append((shares, problems["kind"], problems["noise"]))
    shares, kinds, noises = map(np.concatenate, zip(*found, strict=True))
    for index, kind in enumerate(KINDS):
        row(kind, shares[kinds == index])
    row("noise above half of the gap", shares[noises > 0.5])
    row("all", shares)
