"""What a probe is worth: `python benchmarks/probe_worth.py` trains one network with each kind.

The task is scikit-learn's handwritten digits (Alpaydin and Kaynak, 1998; UCI repository, CC BY 4.0). Every method has
the same start, minibatches, number and size of probes, and Adam.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES
from sklearn.datasets import load_digits
from timing import interleaved, machine, table

import jspsa
from jspsa.estimators import low_rank, simultaneous

PAIRS, BATCH, C, STEPS, EVERY, SEEDS = 64, 32, 0.01, 300, 10, 3
ADAM = optax.adam(optax.cosine_decay_schedule(0.012, STEPS))
MODEL = nn.Sequential([nn.Dense(256), nn.relu, nn.Dense(256), nn.relu, nn.Dense(10)])
IMAGES, LABELS = load_digits(return_X_y=True)
HELD_OUT = np.arange(len(LABELS)) % 4 == 0
TRAIN, TEST = ((jnp.float32(IMAGES[rows] / 16), jnp.int32(LABELS[rows])) for rows in (~HELD_OUT, HELD_OUT))


def loss(params, batch):
    return optax.softmax_cross_entropy_with_integer_labels(MODEL.apply(params, batch[0]), batch[1]).mean()


@jax.jit
def score(params):
    return loss(params, TEST), jnp.mean(MODEL.apply(params, TEST[0]).argmax(-1) == TEST[1])


@jax.jit
def first_params(seed):
    return MODEL.init(jax.random.key(seed), TRAIN[0][:1])


def with_jspsa(estimator):
    """The first state from the parameters, a step, and the parameters from a state."""
    optimizer = optax.chain(jspsa.estimate_gradient(C, estimator), ADAM)

    def step(state, key, batch):
        updates, inner = optimizer.update(None, state[1], state[0], value_fn=loss, key=key, batch=batch)
        return optax.apply_updates(state[0], updates), inner

    return lambda params: (params, optimizer.init(params)), step, lambda state: state[0]


def with_evosax():
    strategy = Open_ES(2 * PAIRS, first_params(0), optimizer=ADAM, std_schedule=optax.constant_schedule(C))
    settings = strategy.default_params

    def step(state, key, batch):
        population, state = strategy.ask(key, state, settings)
        return strategy.tell(key, population, jax.vmap(loss, (0, None))(population, batch), state, settings)[0]

    return lambda params: strategy.init(jax.random.key(0), params, settings), step, strategy.get_mean


def on_minibatches(init, step, read):
    def advance(state, seed, count):
        rows, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), count))
        rows = jax.random.randint(rows, (BATCH,), 0, len(TRAIN[1]))
        return step(state, key, [column[rows] for column in TRAIN])

    return jax.jit(lambda seed: init(first_params(seed))), jax.jit(advance), read


METHODS = {
    "low_rank": on_minibatches(*with_jspsa(low_rank(PAIRS))),
    "simultaneous": on_minibatches(*with_jspsa(simultaneous(PAIRS))),
    "evosax OpenES": on_minibatches(*with_evosax()),
}


def curve(init, advance, read, seed):
    """The held-out loss and accuracy, after every few steps."""
    state = init(seed)
    scores = [score(read(state))]
    for count in range(STEPS):
        state = advance(state, seed, count)
        if (count + 1) % EVERY == 0:
            scores.append(jax.device_get(score(read(state))))
    return scores


def curves():
    return np.array([[curve(*method, seed) for seed in range(SEEDS)] for method in METHODS.values()])


def step_seconds():
    """Apart from the training, so that the methods can take turns. No step's work depends on the parameters."""
    runs = [lambda count, f=advance, state=init(0): f(state, 0, count) for init, advance, _ in METHODS.values()]  # noqa: B008
    interleaved(runs, repeats=1)
    return interleaved(runs, repeats=21)


def main():
    scores, seconds, rows = curves(), step_seconds(), []
    for name, ends, step in zip(METHODS, scores[:, :, -1], seconds, strict=True):
        (end, right), (end_error, right_error) = ends.mean(0), ends.std(0, ddof=1) / SEEDS**0.5
        rows.append([name, f"{end:.3f} ± {end_error:.3f}", f"{100 * right:.1f} ± {100 * right_error:.1f}"])
        rows[-1].append(f"{1e3 * step:.0f}")
    print(machine("evosax"), end="\n\n")
    print(table(["Probes", "Held-out loss", "Accuracy (%)", "A step (ms)"], rows))


if __name__ == "__main__":
    main()
