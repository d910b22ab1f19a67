"""A chain in the wrong order is refused with the right one, and no right chain is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import chain

import jspsa

KEY, X = jax.random.key(0), jnp.array([0.5, 1.5])
SPSA, ESTIMATE, GAIN = jspsa.spsa(0.2, 0.3, A=5), jspsa.estimate_gradient(0.3), jspsa.robbins_monro(0.2)
PENALTY = jspsa.add_penalty(lambda x: jnp.maximum(x[0] - 1, 0) ** 2)
PROJECT = jspsa.project(optax.projections.projection_l2_ball)
CLIP, SGD = optax.clip_by_global_norm(1.0), optax.sgd(0.1)


def loss(x):
    return jnp.sum((x - 2) ** 2)


def own_loop(method):
    update = lambda x: method.update(jnp.zeros(2), method.init(x), x, value_fn=loss, key=KEY, upper=3.0)
    return jax.eval_shape(update, X)


def driver(method):
    return jax.eval_shape(lambda x: [jspsa.minimize(loss, x, method, key=KEY, steps=1, lower=0.0).x], X)


@pytest.mark.parametrize(
    ("method", "advice"),
    [
        (chain(SPSA, PENALTY), r"estimate_gradient\(c\), jspsa.add_penalty"),
        (chain(jspsa.pspo(0.3), jspsa.inject_noise(0.1), PENALTY), r"estimate_gradient\(c\), jspsa.add_penalty"),
        (chain(ESTIMATE, GAIN, PENALTY), "step from `robbins_monro`"),
        (chain(jspsa.average_iterates(SPSA), PENALTY), "`add_penalty` acts on a gradient"),
        (chain(PENALTY, SPSA), "`add_penalty` before it has no effect"),
        (chain(PROJECT, jspsa.block_by_size(1.0), SPSA), r"robbins_monro\(a\), jspsa.project"),
        (chain(SPSA, GAIN), "step gain of its own"),
        (chain(jspsa.random_search(1.0), jspsa.kesten(0.1)), r"estimate_gradient\(c\), jspsa.kesten"),
        (chain(ESTIMATE, PROJECT, SGD), r"robbins_monro\(a\), jspsa.project"),
        (chain(ESTIMATE, jspsa.smooth_gradient(0.5), jspsa.block_by_loss(), SGD), "gradient from `estimate_gradient`"),
        (chain(ESTIMATE, jspsa.keep_in_bounds(), SGD), "`keep_in_bounds` acts on a step"),
        (chain(jspsa.average_iterates(ESTIMATE), SGD), r"average_iterates\(optax.chain"),
    ],
)
def test_a_wrong_order_is_refused(method, advice):
    with pytest.raises(ValueError, match=advice):
        driver(method)


@pytest.mark.parametrize(
    ("method", "advice"),
    [
        (ESTIMATE, "Follow it with a step gain"),
        (chain(ESTIMATE, PENALTY), "Follow it with a step gain"),
        (chain(ESTIMATE, optax.scale_by_adam()), "climbs the loss"),
        (chain(SPSA, SGD), "climbs the loss"),
        (chain(SPSA, optax.adamw(optax.linear_schedule(0, 0.1, 100))), "climbs the loss"),
        (chain(ESTIMATE, SGD, GAIN), "step gain of its own"),
        (chain(ESTIMATE, SGD, PENALTY), "`add_penalty` acts on a gradient"),
        (chain(ESTIMATE, optax.adam(0.1), PENALTY), "`add_penalty` acts on a gradient"),
        (chain(ESTIMATE, CLIP, PROJECT, SGD), "`project` acts on a step"),
    ],
)
def test_a_driver_also_sees_through_optaxs_transformations(method, advice):
    with pytest.raises(ValueError, match=advice):
        driver(method)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (chain(SPSA, jspsa.rdsa(0.2, 0.3)), "before it has no effect"),
        (chain(ESTIMATE, SPSA), "`estimate_gradient` before it has no effect"),
        (chain(CLIP, SPSA), "an Optax transformation before it has no effect"),
        (chain(ESTIMATE, jspsa.block_by_size(9.0), SGD), "`block_by_size` acts on a step"),
        (chain(ESTIMATE, jspsa.average_iterates(SGD)), "measures at the mean"),
        (chain(jspsa.nelder_mead(1.0), PROJECT), "keeps its own points"),
    ],
)
def test_an_order_that_may_still_work_gets_a_warning(method, words):
    with pytest.warns(UserWarning, match=words):
        driver(method)


@pytest.mark.parametrize(
    "method",
    [
        chain(ESTIMATE, CLIP, PENALTY, optax.adamw(0.1, weight_decay=100.0), PROJECT, jspsa.block_by_loss()),
        chain(ESTIMATE, optax.add_noise(100.0, 0.0, 0), jspsa.inject_noise(1.0), jspsa.kesten(0.1)),
        chain(ESTIMATE, optax.GradientTransformation(*optax.contrib.sam(SGD, optax.sgd(5.0), sync_period=5))),
        chain(ESTIMATE, optax.MultiSteps(SGD, 20)),
        chain(SPSA, jspsa.smooth_gradient(0.5), CLIP, jspsa.keep_in_bounds()),
        jspsa.average_iterates(chain(ESTIMATE, SGD)),
        optax.inject_hyperparams(jspsa.spsa)(0.2, 0.3),
    ],
)
def test_a_right_chain_passes(method):
    assert driver(method)[0].shape == own_loop(method)[0].shape == X.shape


def test_an_eager_loop_may_reuse_its_arrays():
    updates, x = jnp.zeros(2), X
    for _ in range(2):
        updates, _ = SPSA.update(updates, SPSA.init(x), x, value_fn=loss, key=KEY)
        x = x + updates
    harmless = chain(ESTIMATE, jspsa.keep_in_bounds(), GAIN)  # with no bounds the block does nothing
    steps = [m.update(None, m.init(X), X, value_fn=loss, key=KEY)[0] for m in (harmless, chain(ESTIMATE, GAIN))]
    np.testing.assert_array_equal(*steps)


@pytest.mark.parametrize("units", [{"scale": [1.0, 1.5]}, {"scale": [1e-3, 1e3]}, {"log": True}])
def test_a_projection_that_couples_unequal_units_is_named(units):
    with pytest.warns(UserWarning, match="`project` couples parameters that differ in `scale`"):
        jspsa.AskTell([0.3, 0.4], chain(SPSA, PROJECT), key=0, steps=1, **units)


def test_so_is_one_that_the_run_meets_only_later():
    ball = jspsa.project(lambda x: optax.projections.projection_l2_ball(x, 100.0))
    run = lambda a: jspsa.minimize(jnp.sum, [0.0, 0.0], chain(jspsa.fdsa(a, 1.0), ball), key=0, steps=9, scale=[1, 2])
    run(1.0)
    with pytest.warns(UserWarning, match="`project` couples"):
        run(50.0)


def test_a_projection_that_couples_only_equal_units_finds_the_optimum_with_no_warning():
    disc = jspsa.project(lambda x: jnp.append(optax.projections.projection_l2_ball(x[:2]), jnp.maximum(x[2], 0)))
    tilted = lambda x: -3 * x[0] - 4 * x[1] + x[2]
    found = jspsa.minimize(tilted, jnp.ones(3), chain(jspsa.fdsa(0.3, 0.1), disc), key=0, steps=30, scale=[2, 2, 9])
    np.testing.assert_allclose(found.x, [0.6, 0.8, 0], atol=1e-4)
