"""SPSA on the noisy sphere in jspsa and its peers: `python benchmarks/peers.py [FOLDER]` writes a table and a figure.

All take the same steps with the same gains, and each must end at the mean squared error that theory gives.
"""

import itertools
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import noisyopt
import numpy as np
import optax
from evosax.algorithms import Open_ES
from hand_written import by_hand, in_c, sphere, with_jspsa
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals
from timing import interleaved, machine, seconds, table

STEPS = 200
A = STEPS / 100  # noisyopt fixes it so
# p, replicates, a. Qiskit fills a p×p matrix at each step, so p=10,000 is out of its reach.
WORKLOADS = [(5, 4096, 0.1), (100, 1024, 0.01), (1000, 256, 1e-3)]
SERIAL_REPLICATES = 16  # for the peers that make one run at a time


def gains(a):
    k = np.arange(STEPS)
    return a / (k + 1 + A) ** 0.602, 0.5 / (k + 1) ** 0.101


def expected_error(p, a, gaussian):
    """E‖x - 1‖² at the end. Gaussian directions have a larger fourth moment than signs."""
    error = p
    for a_k, c_k in zip(*gains(a), strict=True):
        error = error * (1 - 4 * a_k + 4 * a_k**2 * (p + 2 * gaussian)) + a_k**2 * p * 9 / (2 * c_k**2)
    return error


def numpy_sphere(x, rng):
    return np.sum((x - 1) ** 2, axis=-1) + 3 * rng.standard_normal(x.shape[:-1], np.float32)


def batched_numpy(p, replicates, a):
    def run(seed):
        rng, x = np.random.default_rng(seed), np.full((replicates, p), 2, np.float32)
        for a_k, c_k in np.transpose(gains(a)).tolist():
            delta = (2 * rng.integers(2, size=x.shape, dtype=np.int8) - 1).astype(np.float32)
            change = numpy_sphere(x + c_k * delta, rng) - numpy_sphere(x - c_k * delta, rng)
            x -= (a_k / (2 * c_k) * change)[:, None] * delta
        return x

    return run


def evosax_open_es(p, replicates, a):
    """Its nearest strategy: antithetic Gaussian sampling with a population of two, on the raw values."""
    a_k, c_k = map(jnp.asarray, gains(a))
    strategy = Open_ES(
        2,
        jnp.zeros(p),
        optimizer=optax.sgd(lambda k: a_k[k]),
        std_schedule=lambda k: c_k[k],
        fitness_shaping_fn=lambda population, fitness, state, params: fitness,
    )
    params = strategy.default_params

    def step(state, key):
        ask, measure, tell = jax.random.split(key, 3)
        population, state = strategy.ask(ask, state, params)
        fitness = jax.vmap(sphere)(population, jax.random.split(measure))
        return strategy.tell(tell, population, fitness, state, params)[0], None

    def run(key):
        return jax.lax.scan(step, strategy.init(key, jnp.full(p, 2.0), params), jax.random.split(key, STEPS))[0].mean

    compiled = jax.jit(lambda key: jax.vmap(run)(jax.random.split(key, replicates)))
    return lambda seed: compiled(jax.random.key(seed))


def one_at_a_time(solve):
    def make(p, replicates, a):
        def run(seed):
            algorithm_globals.random_seed = seed
            np.random.seed(seed)  # noqa: NPY002  (noisyopt draws from the global state)
            rng, calls = np.random.default_rng(seed), itertools.count()
            loss = lambda x: (next(calls), numpy_sphere(x, rng))[1]
            ends = np.array([solve(loss, np.full(p, 2.0), a) for _ in range(SERIAL_REPLICATES)])
            assert next(calls) == SERIAL_REPLICATES * (2 * STEPS + 1)
            return ends

        return run

    return make


def qiskit_spsa(loss, x0, a):
    a_k, c_k = gains(a)
    return SPSA(STEPS, learning_rate=a_k, perturbation=c_k).minimize(loss, x0).x


def noisyopt_spsa(loss, x0, a):
    return noisyopt.minimizeSPSA(loss, x0, niter=STEPS, paired=False, a=a, c=0.5).x


PEERS = {
    "jspsa": lambda p, replicates, a: with_jspsa(sphere, p, replicates, STEPS, a, A),
    "JAX by hand": lambda p, replicates, a: by_hand(sphere, p, replicates, STEPS, a, A),
    "NumPy, batched": batched_numpy,
    "evosax": evosax_open_es,
    "Qiskit": one_at_a_time(qiskit_spsa),
    "noisyopt": one_at_a_time(noisyopt_spsa),
} | ({"C, this loss only": lambda p, replicates, a: in_c(p, replicates, STEPS, a, A)} if shutil.which("gcc") else {})


def measure(p, replicates, a):
    """For each peer: nanoseconds for one step of one replicate, and the extra seconds of its first call."""
    runs = [make(p, replicates, a) for make in PEERS.values()]
    first, sizes = np.array([seconds(run, 0) for run in runs]), []
    for name, run in zip(PEERS, runs, strict=True):
        errors = np.sum((np.asarray(run(0), float) - 1) ** 2, axis=1)
        expected = expected_error(p, a, gaussian=name == "evosax")
        assert abs(errors.mean() - expected) < 5 * errors.std() / np.sqrt(len(errors)), f"{name} did other work"
        sizes.append(len(errors))
    warm = interleaved(runs, repeats=3)
    return warm / (np.array(sizes) * STEPS) * 1e9, np.maximum(first - warm, 0)


def draw(times, caption, path):
    figure, axes = plt.subplots(1, len(WORKLOADS), figsize=(10, 2.9), sharey=True, layout="constrained")
    for axis, (p, replicates, _), column in zip(axes, WORKLOADS, times, strict=True):
        ratios = column / column[0]
        bars = axis.barh(list(PEERS), ratios, color=["C0"] + ["0.7"] * (len(PEERS) - 1), log=True)
        axis.bar_label(bars, [f"{ratio:.2g}" if ratio < 10 else f"{ratio:,.0f}" for ratio in ratios], padding=3)
        axis.set(title=f"p = {p:,}, {replicates:,} replicates", xlim=(ratios.min() / 3, ratios.max() * 5))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    axes[1].set_xlabel("time for a step, as a multiple of jspsa's (lower is faster)")
    figure.supxlabel(caption, fontsize=7, color="0.4")
    figure.savefig(path, dpi=110)


def main(folder="build"):
    times, compiling = zip(*(measure(*workload) for workload in WORKLOADS), strict=True)
    rows = [
        [
            name,
            *(f"{column[i]:,.0f} ({column[i] / column[0]:,.2f})" for column in times),
            f"{np.median(compiling, 0)[i]:.1f}",
        ]
        for i, name in enumerate(PEERS)
    ]
    caption = machine("numpy", "evosax", "qiskit-algorithms", "noisyopt")
    text = table(["ns a step (ratio to jspsa)", *(f"p={p:,}" for p, _, _ in WORKLOADS), "Compiling (s)"], rows)
    print(text, caption, sep="\n\n")
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "speed.md").write_text(f"{text}\n\n{caption}\n")
    draw(times, caption, Path(folder, "speed.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
