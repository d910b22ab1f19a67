"""What a network learns from a fixed number of forward passes: `python benchmarks/learning.py [PART ...]`.

A part is `figure`, `auc` or a network's name; the default is all. A pass is one row through the network, and a score is
the held-out cross-entropy after 300 steps, as the mean of two seeds. The task is scikit-learn's handwritten digits
(Alpaydin and Kaynak, 1998; UCI repository, CC BY 4.0).
"""

import itertools
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from learning_models import FRESH, TUNED
from sklearn.datasets import load_digits
from timing import machine

import jspsa
from jspsa.estimators import low_rank, per_example, simultaneous

STEPS, PASSES, SEEDS, RATES, EVERY = 300, 1024, (0, 1), (0.003, 0.01, 0.03), 10
IMAGES, LABELS = load_digits(return_X_y=True)
HELD_OUT = np.arange(len(LABELS)) % 4 == 0
TRAIN, TEST = ((jnp.float32(IMAGES[rows] / 16), jnp.int32(LABELS[rows])) for rows in (~HELD_OUT, HELD_OUT))
NETWORKS = TUNED | FRESH


def cross_entropy(logits, labels, key=None):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def trainer(name, make, rows, every=STEPS, train=cross_entropy, score=cross_entropy):
    """The held-out scores along a run, from a key and the arguments of `make`, which gives the optimizer."""
    init, logits = NETWORKS[name]()

    def loss(params, batch, key=None):
        return train(logits(params, batch[0]), batch[1], key)

    @jax.jit
    def run(key, *settings):
        optimizer, params = make(*settings), init(key)

        def step(carry, picked):
            batch = [column[picked] for column in TRAIN]
            # An optimizer that measures ignores this gradient, and XLA drops it.
            gradient = jax.grad(loss)(carry[0], batch, jax.random.fold_in(key, picked.sum()))
            updates, state = optimizer.update(gradient, carry[1], carry[0], value_fn=loss, key=key, batch=batch)
            return (optax.apply_updates(carry[0], updates), state), None

        def stretch(carry, picks):
            carry = jax.lax.scan(step, carry, picks)[0]
            return carry, score(logits(carry[0], TEST[0]), TEST[1])

        picks = jax.random.randint(key, (STEPS, rows), 0, len(TRAIN[1])).reshape(-1, every, rows)
        return jax.lax.scan(stretch, (params, optimizer.init(params)), picks)[1]

    return lambda *settings: np.mean([run(jax.random.key(seed), *settings) for seed in SEEDS], axis=0)


def adam(rate):
    return optax.chain(optax.adam(lambda count: rate * (1 + jnp.cos(jnp.pi * count / STEPS)) / 2))


def with_adam(estimator):
    return lambda c, rate: optax.chain(jspsa.estimate_gradient(c, estimator), adam(rate))


def untuned():
    return jspsa.tuning_free(STEPS, per_example("batch"))


def best_of_grid(name, estimator, rows, sizes):
    run = trainer(name, with_adam(estimator), rows)
    return np.nanmin([run(*settings) for settings in itertools.product(sizes, RATES)])


def row(name):
    baseline = min(best_of_grid(name, low_rank(PASSES // (2 * rows)), rows, (0.01, 0.05)) for rows in (4, 16))
    by_hand = best_of_grid(name, per_example("batch"), PASSES // 16, (0.01, 0.05, 0.2))
    print(f"| {name} | {baseline:.3f} | {by_hand:.3f} | {trainer(name, untuned, PASSES // 8)()[0]:.3f} |", flush=True)


def auc():
    """Odd digits against even, by the perceptron's first output."""

    def area(scores, odd):
        return jnp.mean(scores[:, None] > scores[None], where=odd[:, None] > odd[None])

    measured = jspsa.differentiable(area, 0.3, simultaneous(64))
    losses = {
        "AUC through `differentiable`": lambda z, y, key: -measured(jax.nn.standardize(z[:, 0]), key=key, odd=y % 2),
        "backpropagated cross-entropy": lambda z, y, key: optax.sigmoid_binary_cross_entropy(z[:, 0], y % 2).mean(),
    }
    for name, loss in losses.items():
        found = trainer("perceptron", adam, 64, EVERY, loss, lambda z, y: area(z[:, 0], y % 2))(0.003)
        print(f"| {name} |", " | ".join(f"{found[step // EVERY - 1]:.3f}" for step in (10, 30, 100, 300)), "|")


def figure(path=Path("build/learning.png")):
    runs = {  # the optimizer, its settings, the rows of a minibatch, and the passes of a step
        "low_rank and Adam": (with_adam(low_rank(128)), (0.01, 0.01), 4, 1024),
        "per_example and Adam": (with_adam(per_example("batch")), (0.05, 0.01), 64, 128),
        "per_example and tuning_free": (untuned, (), 128, 260),
        "backpropagation and Adam": (adam, (0.003,), 64, 64),
    }
    canvas, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    share = np.arange(EVERY, STEPS + 1, EVERY) / STEPS
    for name, (make, settings, rows, passes) in runs.items():
        run = trainer("perceptron", make, rows, EVERY)
        run(*settings)
        start, losses = time.process_time(), run(*settings)
        for axis, total in zip(axes, (STEPS * passes, (time.process_time() - start) / len(SEEDS)), strict=True):
            axis.loglog(share * total, losses, label=name)
            axis.spines[["top", "right"]].set_visible(False)
    axes[0].set(xlabel="forward passes", ylabel="held-out cross-entropy")
    axes[0].set_yticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    axes[1].set(xlabel="processor time (s)")
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    canvas.supxlabel(f"Mean of {len(SEEDS)} seeds. {machine('flax')}", fontsize=7, color="0.4")
    path.parent.mkdir(exist_ok=True)
    canvas.savefig(path, dpi=110)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*NETWORKS, "auc", "figure"]:
        row(part) if part in NETWORKS else {"auc": auc, "figure": figure}[part]()
