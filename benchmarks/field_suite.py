"""Four jobs that people bring to SPSA, for the default method: a circuit, an epidemic, a policy and a game engine.

jspsa gets only what each user would give it: the budget, natural bounds, the number of workers, and `paired=True` where
a seed can repeat the noise. A figure is the median over runs of the true gap to the best value, as a share of the gap
at the start; lower is better. A run that keeps more than `WRECKED` of its gap is wrecked. field_peers.json has
the tools that these users have today.
"""

import functools
import inspect
import json
import pathlib
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jspsa

WRECKED = 0.3


class Job(NamedTuple):
    loss: object  # loss(x, key), or for a duel loss(x, y, key)
    gap: object  # the true loss at x, less the least that it can be
    start: object  # start(key)
    budget: int
    runs: int
    workers: int = 2
    options: dict | None = None
    paired: bool = False


def circuit(couplings, field, shots, qubits=4, layers=5, budget=1500):
    """A spin chain's ground state from layers of Y rotations and CNOTs, with shot noise."""
    bits = (np.arange(2**qubits)[:, None] >> np.arange(qubits)[::-1]) & 1
    spins, ladder = 1.0 - 2 * bits, np.argsort((bits.cumsum(1) % 2) @ 2 ** np.arange(qubits)[::-1])
    pairs, hadamard = (spins[:, :-1] * spins[:, 1:]).sum(1), np.array([[1, 1], [1, -1]]) / 2**0.5
    bases = [functools.reduce(np.kron, [u] * qubits) for u in (hadamard, hadamard @ np.diag([1, -1j]), np.eye(2))]
    values = [j * pairs + h * spins.sum(1) for j, h in zip(couplings, (field, 0, 0), strict=True)]
    groups = np.array([(u.conj().T @ np.diag(v) @ u).real for u, v in zip(bases, values, strict=True)], np.float32)
    ground = np.linalg.eigvalsh(groups.sum(0))[0]

    def moments(x):
        def layer(state, angles):
            state = state[ladder]
            for c, s in zip(jnp.cos(angles / 2), jnp.sin(angles / 2), strict=True):
                up, down = state.reshape(2, -1)
                state = jnp.stack([c * up - s * down, s * up + c * down], -1).ravel()
            return state, None

        state = jax.lax.scan(layer, jnp.eye(2**qubits)[0], x.reshape(layers, qubits))[0]
        applied = groups @ state
        means = applied @ state
        return means.sum() - ground, jnp.maximum(jnp.sum(applied**2) - means @ means, 0)

    def loss(x, key):
        mean, variance = moments(x)
        return mean + ground + jnp.sqrt(variance / shots) * jax.random.normal(key)

    start = lambda key: jax.random.uniform(key, (layers * qubits,), minval=-np.pi, maxval=np.pi)
    return Job(loss, lambda x: moments(x)[0], start, budget, 32)


def epidemic(truth, lower, upper, budget, workers):
    """Infection rate, days infectious and first cases, against one outbreak among 2,000. Most of the box is flat."""
    truth, lower, upper = (np.array(v, np.float32) for v in (truth, lower, upper))

    def outbreak(x, key):
        def day(state, draws):
            s, i = state
            expected = jnp.array([s * -jnp.expm1(-10 * x[0] * i / 2000), i * -jnp.expm1(-1 / x[1])])
            new, gone = jnp.clip(expected + jnp.sqrt(expected) * draws, 0, jnp.array([s, i]))
            return (s - new, i + new - gone), i

        return jax.lax.scan(day, (2000 - x[2], x[2]), jax.random.normal(key, (40, 2)))[1]

    data, keys = outbreak(jnp.asarray(truth), jax.random.key(0)), jax.random.split(jax.random.key(1), 512)
    loss = lambda x, key: jnp.sqrt(jnp.mean((outbreak(x, key) - data) ** 2))
    mean = lambda x: jax.vmap(loss, (None, 0))(x, keys).mean()
    start = lambda key: lower + (upper - lower) * jax.random.uniform(key, (3,), minval=0.1, maxval=0.9)
    smooth = jax.jit(lambda factors: mean(jnp.clip(factors * truth, lower, upper)))
    least = scipy.optimize.minimize(lambda factors: float(smooth(factors)), np.ones(3), method="Nelder-Mead").fun
    return Job(loss, lambda x: mean(x) - least, start, budget, 32, workers, {"lower": lower, "upper": upper}, True)


def pendulum(hidden=16, torque=2.0, budget=8000, workers=32):
    """A small network that swings a pendulum up. The gap is the whole cost, which cannot reach zero."""

    def loss(x, key):
        w, b, v = x[: 3 * hidden].reshape(3, hidden), x[3 * hidden : 4 * hidden], x[4 * hidden :]

        def advance(state, _):
            angle, speed = state
            push = torque * jnp.tanh(jnp.tanh(jnp.array([jnp.cos(angle), jnp.sin(angle), speed]) @ w + b) @ v)
            cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * push**2
            speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * push), -8, 8)
            return (angle + 0.05 * speed, speed), cost

        first = jax.random.uniform(key, (2,), minval=-1) * jnp.array([np.pi, 1.0])
        return jax.lax.scan(advance, tuple(first), None, length=200)[1].sum()

    keys, sizes = jax.random.split(jax.random.key(1), 64), np.repeat([0.6, 0.6, 0.6, 0, 0.1 / hidden**0.5], hidden)
    start = lambda key: sizes * jax.random.normal(key, sizes.shape)
    return Job(loss, lambda x: jax.vmap(loss, (None, 0))(x, keys).mean(), start, budget, 16, workers, paired=True)


def engine(p=10, elo=60.0, budget=4000, workers=64):
    """Whole-number settings of very different ranges. A measurement is losses less wins in 16 games between two."""
    rng, upper = np.random.default_rng(p), np.geomspace(8, 16000, p).round()
    best, weights = (upper * rng.uniform(0.3, 0.7, p)).round(), elo * np.exp(rng.uniform(-1.2, 1.2, p))
    gap = lambda x: jnp.sum(weights * ((x - best) / upper) ** 2)

    def duel(x, y, key):
        edge = jnp.clip(2 / (1 + 10 ** ((gap(x) - gap(y)) / 400)) - 1, -0.4, 0.4)
        luck = jax.random.uniform(key, (16,))
        return jnp.sum(luck > 0.8 + edge / 2) - jnp.sum(luck < 0.2 + edge / 2)

    start = lambda key: jnp.round(best + 0.2 * upper * jax.random.rademacher(key, (p,)))
    return Job(duel, gap, start, budget, 16, workers, {"lower": 0.0, "upper": upper, "integer": True})


JOBS = {
    "circuit: Ising, 100 shots": lambda: circuit((0, 0, -1), -1, 100),
    "circuit: Heisenberg, 1,000 shots": lambda: circuit((1, 1, 1), 0, 1000),
    "epidemic": lambda: epidemic((0.04, 8, 20), (0.005, 2, 1), (0.1, 20, 100), 160, 8),
    "policy": pendulum,
    "engine": engine,
}
FAINT = {  # with a weak signal; `--faint` runs these
    "engine: 6 settings": lambda: engine(6, 40.0, 2000, 8),
    "engine: 20 settings": lambda: engine(20, 25.0, 8000, 32),
    "engine: 40 settings": lambda: engine(40, 20.0, 16000, 64),
    "policy, unpaired": lambda: pendulum()._replace(paired=False),
}


def starts(job):
    return jax.vmap(job.start)(jax.random.split(jax.random.key(7), job.runs))


def figures(job, first, last):
    gaps = jax.jit(jax.vmap(job.gap))
    shares = np.asarray(gaps(jnp.asarray(last, jnp.float32)) / gaps(first))
    return {"median": round(float(np.median(shares)), 4), "wrecked": round(float(np.mean(~(shares <= WRECKED))), 3)}


def by_default(job):
    loss = jspsa.difference(job.loss) if "y" in inspect.signature(job.loss).parameters else job.loss
    method = jspsa.auto(job.budget, workers=job.workers, paired=job.paired)
    solve = jax.vmap(lambda x0, key: jspsa.minimize(loss, x0, method, key=key, **job.options or {}).x)
    return solve(starts(job), jax.random.split(jax.random.key(8), job.runs))


def scores(jobs, peers):
    """Print each job beside its peers, and return jspsa's figures."""
    found = {}
    for name, make in jobs.items():
        job = make()
        found[name] = figures(job, starts(job), by_default(job))
        rows = {"jspsa": found[name], **peers.get(name, {})}
        print(name + ":", "; ".join(f"{who} {f['median']:.3f} ({f['wrecked']:.0%} wrecked)" for who, f in rows.items()))
    return found


if __name__ == "__main__":
    peers = json.loads(pathlib.Path(__file__).with_name("field_peers.json").read_text())
    scores(FAINT if "--faint" in sys.argv else JOBS, peers)
