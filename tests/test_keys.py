"""The signs and normals are balanced, and independent across steps, replicates, leaves and coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jspsa._core.keys import Seed, normal_quantile

STEPS, REPLICATES = 128, 128
TREE = {"a": jnp.zeros(70), "b": jnp.zeros((2, 33)), "c": jnp.zeros((3, 4)), "d": 0.0, "e": 0.0}


@pytest.fixture(scope="module", params=["folded keys", "consecutive integer keys"])
def signs(request):
    """Shaped (replicate, step, sample, coordinate)."""
    make_key = jax.random.key if "integer" in request.param else lambda i: jax.random.fold_in(jax.random.key(0), i)

    def draw(replicate, step, row):
        tree = Seed.of(make_key(replicate)).fold("estimate_gradient", step).signs(TREE, row)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    grid = np.indices((REPLICATES, STEPS, 2)).reshape(3, -1)
    return np.asarray(jax.jit(jax.vmap(draw))(*grid), float).reshape(REPLICATES, STEPS, 2, -1)


def assert_standard_normal(scores):
    """No score is an outlier among so many, and together they have unit variance, each at the level 1e-4."""
    scores = np.ravel(scores)
    assert np.abs(scores).max() < stats.norm.isf(1e-4 / 2 / scores.size)
    assert 1e-4 < stats.chi2.cdf(np.sum(scores**2), scores.size) < 1 - 1e-4


@pytest.mark.parametrize("axis", [0, 1, 3])
def test_signs_are_balanced_and_uncorrelated_along(signs, axis):
    assert set(np.unique(signs)) == {-1.0, 1.0}
    series = np.moveaxis(signs, axis, 0).reshape(signs.shape[axis], -1)
    assert_standard_normal(series.sum(1) / np.sqrt(series.shape[1]))
    assert_standard_normal((series @ series.T)[np.triu_indices(len(series), 1)] / np.sqrt(series.shape[1]))


def test_any_coordinate_is_uncorrelated_with_any_of_the_next_step_replicate_or_sample(signs):
    for first, second in [(signs[:, 1:], signs[:, :-1]), (signs[1:], signs[:-1]), (signs[:, :, 0], signs[:, :, 1])]:
        first, second = (side.reshape(-1, signs.shape[-1]) for side in (first, second))
        assert_standard_normal(first.T @ second / np.sqrt(len(first)))


def test_patterns_of_ten_signs_are_equally_likely(signs):
    along_coordinates = signs[..., :150].reshape(-1, 10)
    along_steps = np.moveaxis(signs[:, :120], 1, -1).reshape(-1, 10)
    for patterns in (along_coordinates, along_steps):
        counts = np.bincount((patterns > 0) @ 2 ** np.arange(10), minlength=1024)
        assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_the_noise_of_a_step_is_independent_of_its_signs_and_of_the_other_side():
    def draw(step):
        seed = Seed.of(jax.random.key(0)).fold("estimate_gradient", step)
        return jnp.concatenate(
            [jax.vmap(lambda i: jax.random.normal(seed.key(i)))(jnp.arange(4)), seed.signs(np.zeros(32))]
        )

    draws = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(20_000)), float)
    assert_standard_normal((draws.T @ draws)[np.triu_indices(36, 1)] / np.sqrt(len(draws)))


def test_an_old_style_key_gives_the_same_seed():
    key = jax.random.key(3)
    np.testing.assert_array_equal(Seed.of(jax.random.key_data(key)), Seed.of(key))


def test_the_stream_is_the_documented_hash_in_any_precision():
    def mix(x):
        x = (x ^ x >> 16) * 0x21F0AAAD % 2**32
        x = (x ^ x >> 15) * 0x735A2D97 % 2**32
        return x ^ x >> 15

    expected = [-1 if mix(mix(12345 + i // 32) ^ 678) >> (31 - i % 32) & 1 else 1 for i in range(40)]
    for wide in (False, True):
        with jax.enable_x64(wide):
            assert jax.jit(Seed(np.uint32(12345), np.uint32(678)).signs)(jnp.zeros(40)).tolist() == expected


def test_normals_are_the_quantiles_of_their_bits():
    ends = np.arange(-(2**15), 2**15) * 256  # about the middle, and in both far tails
    bits = np.concatenate([np.arange(0, 2**32, 65_521), ends, ends + 2**31]).astype(np.uint32)
    expected = stats.norm.ppf(((bits ^ 2**31) // 256 + 0.5) / 2**24)
    np.testing.assert_allclose(jax.jit(normal_quantile)(bits), expected, rtol=2e-5)


def test_normals_are_independent_across_steps_rows_coordinates_and_signs():
    def draw(step):
        seed = Seed.of(jax.random.key(0)).fold("estimate_gradient", step)
        return jnp.concatenate([seed.normals(20, 0), seed.normals(20, 1), seed.signs(np.zeros(8))])

    draws = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(20_000)), float)
    assert stats.kstest(draws[:, :40].ravel(), "norm").pvalue > 1e-4
    for series in (draws, (draws[:, :40] ** 2 - 1) / np.sqrt(2)):
        pairs = np.hstack([series[:-1:2], series[1::2]])
        assert_standard_normal((pairs.T @ pairs)[np.triu_indices(pairs.shape[1], 1)] / np.sqrt(len(pairs)))


@pytest.mark.parametrize("sizes", [(5, 70, 0, 33), (3, 4)])
def test_parts_of_signs_make_up_the_whole(sizes):
    seed = Seed.of(jax.random.key(3))
    parts, whole = jax.jit(lambda: (seed.sign_parts(sizes, 3), seed.signs(jnp.zeros(sum(sizes)), 3)))()
    assert tuple(map(len, parts)) == sizes
    np.testing.assert_array_equal(np.concatenate(parts), whole)
