"""Fine-tune every weight of distilgpt2 with forward passes alone, as MeZO does (Malladi and others, 2023).

The task is the sentiment of a word: after "<word>. It was", should " great" or " terrible" come next?
The labels are the VADER lexicon, in which ten people rated each word (Hutto and Gilbert, 2014; MIT licence).

    pip install ".[examples]"
    python examples/finetune_gpt2.py [--model NAME_OR_FOLDER] [--steps N] [--runs forward untuned ...]
"""

import argparse
import importlib.resources
import multiprocessing
import resource
import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor

import gpt2
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jspsa
from jspsa.estimators import low_rank, per_example

BATCH, PAIRS, WORD_TOKENS = 16, 4, 2
ENDING, ANSWERS = ". It was", (" terrible", " great")


def cross_entropy(margins, labels):
    """Blind to a common shift or scale of the margins, which would be most of the noise in a probe."""
    return optax.sigmoid_binary_cross_entropy(3 * jax.nn.standardize(margins), labels).mean()


def misranked(margins, labels):
    """The share of pairs with the positive word below the negative one: 1 - AUC. It has no useful gradient."""
    return jnp.mean(margins[:, None] <= margins[None, :], where=labels[:, None] > labels[None, :])


def each_word(margins, labels):
    """A mean over the words, as `per_example` needs."""
    return optax.sigmoid_binary_cross_entropy(margins, labels).mean()


def forward_only(c, rate):
    estimate = jspsa.estimate_gradient(c, low_rank(PAIRS))
    return lambda steps: optax.chain(estimate, optax.sgd(optax.linear_schedule(rate, 0, steps)))


# name: (what is minimized, the optimizer for a number of steps)
RUNS = {
    "forward": (cross_entropy, forward_only(c=1e-3, rate=4e-4)),
    "metric": (misranked, forward_only(c=5e-3, rate=7e-4)),  # a probe must be wide enough to change a rank
    "untuned": (cross_entropy, lambda steps: jspsa.tuning_free(steps, low_rank(PAIRS))),
    "per_example": (each_word, lambda steps: jspsa.tuning_free(steps, per_example("batch"))),
    "adam": (cross_entropy, lambda steps: optax.chain(optax.adam(optax.linear_schedule(5e-5, 0, steps)))),
}


def read_words(tokenizer, start):
    """The training and the held-out set, each as padded tokens, the place of the last one, and labels."""
    lexicon = (importlib.resources.files("vaderSentiment") / "vader_lexicon.txt").read_text("utf-8")
    ratings = {word: float(rating) for word, rating, *_ in (line.split("\t") for line in lexicon.splitlines())}
    ending, sets = tokenizer.encode(ENDING).ids, ([], [])
    for word, rating in ratings.items():
        tokens = tokenizer.encode(f" {word}").ids
        if word.isalpha() and abs(rating) >= 1 and len(tokens) <= WORD_TOKENS:
            prompt = [start, *tokens, *ending]
            held_out = zlib.crc32(word[:4].encode()) % 4 == 0  # so "loved" goes where "lovely" goes
            sets[held_out].append((prompt + [start] * (WORD_TOKENS - len(tokens)), len(prompt) - 1, int(rating > 0)))
    return [[np.array(column) for column in zip(*rows, strict=True)] for rows in sets]


def run(name, folder, steps):
    params, config, tokenizer = gpt2.load(folder)
    train, test = read_words(tokenizer, config["bos_token_id"])
    answers = np.array([tokenizer.encode(answer).ids[0] for answer in ANSWERS])
    score, optimizer = RUNS[name][0], RUNS[name][1](steps)

    @jax.jit
    def margins(params, tokens, last):
        """The logit of the second answer less that of the first."""
        final = gpt2.hidden_states(params, config, tokens)[jnp.arange(len(last)), last]
        return jnp.diff(final @ params["wte.weight"][answers].T)[:, 0]

    def all_margins(params, tokens, last):
        return np.concatenate([margins(params, tokens[i : i + 64], last[i : i + 64]) for i in range(0, len(last), 64)])

    def held_out(params):
        """Whether each word is labelled rightly, the AUC, and the threshold."""
        # The untrained model prefers " great" for nearly any word. A threshold from the training words mends that,
        # before and after alike, so that training gets no credit for it.
        tokens, last, labels = (column[::6] for column in train)
        threshold = np.quantile(all_margins(params, tokens, last), 1 - labels.mean())
        found = all_margins(params, *test[:2])
        return (found > threshold) == test[2], 1 - misranked(found, test[2]), threshold

    def loss(params, batch):
        tokens, last, labels = batch
        return score(margins(params, tokens, last) - threshold, labels)

    def step(params, state, key, batch):
        gradient = jax.grad(loss)(params, batch) if name == "adam" else None
        updates, state = optimizer.update(gradient, state, params, value_fn=loss, key=key, batch=batch)
        return optax.apply_updates(params, updates), state

    rng, classes = np.random.default_rng(0), [np.flatnonzero(train[2] == label) for label in (0, 1)]

    def minibatch():
        rows = np.concatenate([rng.choice(members, BATCH // 2, replace=False) for members in classes])
        return [column[rows] for column in train]

    (before, first_auc, threshold), state, seconds = held_out(params), optimizer.init(params), []
    # Donated, the weights are updated in place.
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, state, jax.random.key(0), minibatch()).compile()
    for number in range(steps):
        start = time.perf_counter()
        params, state = jax.block_until_ready(compiled(params, state, jax.random.key(number), minibatch()))
        seconds.append(time.perf_counter() - start)
        print(f"\r{name}: step {number + 1} of {steps}", end="\n" * (number + 1 == steps), file=sys.stderr)
    after, last_auc, _ = held_out(params)

    needs = compiled.memory_analysis()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    memory = [f"{size / 1e6:,.0f} MB" for size in (needs.argument_size_in_bytes + needs.temp_size_in_bytes, peak)]
    accuracies = map(with_stderr, (before, after, 1.0 * after - before))
    return [name, *accuracies, f"{first_auc:.3f} to {last_auc:.3f}", f"{np.median(seconds):.2f} s", *memory]


def with_stderr(values):
    return f"{100 * values.mean():.1f} ± {100 * values.std(ddof=1) / len(values) ** 0.5:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default=gpt2.DEFAULT, help="a GPT-2 on the Hugging Face hub, or its folder")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")
    folder = gpt2.locate(arguments.model)
    print("| Run | Before (%) | After (%) | Gain | AUC | A step | Its memory | Process's peak |")
    for name in arguments.runs:
        # A process for each run, so that the peak is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print("|", " | ".join(pool.submit(run, name, folder, arguments.steps).result()), "|", flush=True)


if __name__ == "__main__":
    main()
