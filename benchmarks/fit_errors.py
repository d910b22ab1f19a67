"""How often the 95% intervals of `fit` hold the truth, over fits to fresh data."""

import jax
import jax.numpy as jnp
import numpy as np

import jspsa

FITS, BUDGET = 400, 400
T = jnp.linspace(0, 4, 30)

# name: (mean output, true parameters, start)
MODELS = {
    "decay": (lambda x: x[0] * jnp.exp(-x[1] * T), [2.0, 0.7], [1.0, 1.0]),
    "growth": (lambda x: x[0] / (1 + jnp.exp(x[1] * (x[2] - 2 * T))), [2.5, 1.4, 3.0], [2.0, 1.0, 2.5]),
    "wave": (lambda x: x[0] * jnp.exp(-x[1] * T / 3) * jnp.cos(3 * x[2] * T) + x[3], [1.5, 0.8, 1.1, 0.6], [1.0] * 4),
}
# The standard deviation of the data, and of the simulator: a constant, and a share of its output.
NOISES = [(0.05, 0.0, 0.0), (0.1, 0.02, 0.0), (0.02, 0.2, 0.0), (0.001, 0.1, 0.0), (0.01, 0.0, 0.5)]


def cells(mean, truth, start):
    def simulate(x, key, constant, share):
        return mean(x) + (constant + share * mean(x)) * jax.random.normal(key, T.shape)

    def one(key, sigma, constant, share):
        data_key, fit_key = jax.random.split(key)
        data = mean(truth) + sigma * jax.random.normal(data_key, T.shape)
        extras = {"constant": constant, "share": share}
        result = jspsa.fit(simulate, start, data, key=fit_key, sigma=sigma, max_evals=BUDGET, extras=extras)
        return result.x, result.x_stderr

    many = jax.jit(lambda keys, *noise: jax.lax.map(lambda key: one(key, *noise), keys, batch_size=20))
    for noise in NOISES:
        x, errors = map(np.asarray, many(jax.random.split(jax.random.key(0), FITS), *noise))
        covered = np.mean(np.abs(x - truth) <= 1.96 * errors, axis=0)
        bias, infinite = np.max(np.abs(np.median(x, axis=0) / truth - 1)), np.mean(np.isinf(errors).any(axis=1))
        cell = f"{covered.min():.0%} to {covered.max():.0%}; {bias:.1%}"
        yield f"{cell}; {infinite:.0%} infinite" if infinite > 0.005 else cell


if __name__ == "__main__":
    columns = [list(cells(*model)) for model in MODELS.values()]
    print(f"| Data's noise | Simulator's | {' | '.join(MODELS)} |\n|---|---|{'---|' * len(MODELS)}")
    for (sigma, constant, share), *row in zip(NOISES, *columns, strict=True):
        print(f"| {sigma} | {f'{share:.0%} of its output' if share else constant} | {' | '.join(row)} |")
