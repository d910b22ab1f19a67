"""A training step on a network, as a share of the speed of plain inference on as many rows as the step measures.

100% means that perturbing, estimating and updating cost nothing. Then the temporary memory of a step.
"""

import statistics
import time

import jax
import jax.numpy as jnp
import networks_models as models
import optax
from timing import machine, table

import jspsa
from jspsa.estimators import low_rank, per_example, simultaneous

# name: (network, rows in a minibatch, pairs of probes in a step)
PLAIN = {
    "small perceptron": (lambda: models.perceptron(256, 3), 4, 256),
    "wide perceptron": (lambda: models.perceptron(1024, 4), 16, 32),
    "one pair": (lambda: models.perceptron(1024, 8), 256, 1),
    "controller": (models.controller, 1, 256),
    "transformer": (models.transformer, 2, 16),
}
FRAMEWORKS = {
    "Linen attention": (models.linen_attention, 2, 16),
    "Linen LSTM": (models.linen_lstm, 4, 32),
    "NNX convolutions": (models.nnx_convolutions, 4, 16),
    "Equinox GRU": (models.equinox_gru, 4, 32),
    "Equinox convolutions": (models.equinox_convolutions, 4, 16),
}


def training_step(estimator, loss, params, rows):
    """The compiled step, to which the parameters are donated, and its first state."""
    optimizer = optax.chain(jspsa.estimate_gradient(1e-3, estimator), optax.sgd(1e-5))

    def step(params, state, rows):
        updates, state = optimizer.update(None, state, params, value_fn=loss, key=models.KEY, rows=rows)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    return jax.jit(step, donate_argnums=0).lower(params, state, rows).compile(), state


def share_of_inference(network, batch, pairs, estimator, repeats):
    """The two are timed in turn, so that a change in the machine's load reaches both."""
    params, loss, rows = network()
    few, all_rows, infer, ratios = rows(batch), rows(2 * pairs * batch), jax.jit(loss), []
    step, state = training_step(estimator(pairs), loss, params, few)
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(infer(params, all_rows))
        middle = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state, few))
        ratios.append((middle - start) / (time.perf_counter() - middle))
    return statistics.median(ratios[1:])


def by_example(network, batch, pairs, repeats):
    """As many passes, with an example for each pair."""
    return share_of_inference(network, batch * pairs, 1, lambda _: per_example("rows"), repeats)


def speed(workloads):
    shares = []
    for name, workload in workloads.items():
        shares.append([share_of_inference(*workload, low_rank, 9), share_of_inference(*workload, simultaneous, 1)])
        shares[-1].append(by_example(*workload, 9))
        print("| {} | {} | {} | {:.0%} | {:.0%} | {:.0%} |".format(name, *workload[1:], *shares[-1]), flush=True)
    means = map(statistics.geometric_mean, zip(*shares, strict=True))
    print("| **Geometric mean of these five** | | | **{:.0%}** | **{:.0%}** | **{:.0%}** |".format(*means))


def memory(width=1024, depth=96):
    """By XLA's own analysis, so the parameters need not exist."""
    _, loss, rows = models.perceptron(width, 1)
    layer = (jax.ShapeDtypeStruct((width, width), jnp.float32), jax.ShapeDtypeStruct((width,), jnp.float32))
    for name, estimator in {
        "low_rank()": low_rank(),
        "low_rank(samples=4)": low_rank(4),
        "low_rank(samples=32)": low_rank(32),
        "simultaneous()": simultaneous(),
        "simultaneous(sequential=True)": simultaneous(sequential=True),
    }.items():
        step, _ = training_step(estimator, loss, [layer] * depth, rows(8))
        print(f"| `{name}` | {step.memory_analysis().temp_size_in_bytes / (4 * depth * width**2):.3f} |", flush=True)


if __name__ == "__main__":
    print(machine("flax", "equinox"), end="\n\n")
    print(table(["Network", "Rows", "Pairs", "`low_rank`", "`simultaneous`", "`per_example`"], []))
    speed(PLAIN)
    speed(FRAMEWORKS)
    print("", table(["Estimator", "Temporary memory over the parameters"], []), sep="\n")
    memory()
