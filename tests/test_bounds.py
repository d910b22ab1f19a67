"""Probes and results are inside the bounds as they were written, whatever the parameters' precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa._core.space import make_box

DTYPES = [np.float32, np.float16, jnp.bfloat16]
METHOD = jspsa.spsa(a=0.5, c=0.05)


def wide(values):
    return np.asarray(values).astype(np.float64)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_bound_becomes_the_nearest_number_within_it(dtype):
    bounds = np.random.default_rng(0).normal(size=200)
    lower, upper = make_box(bounds, bounds + 9, np.zeros(200, dtype))
    assert lower.dtype == upper.dtype == dtype
    assert (wide(np.nextafter(lower, dtype(-np.inf))) < bounds).all() and (bounds <= wide(lower)).all()
    assert (wide(upper) <= bounds + 9).all() and (bounds + 9 < wide(np.nextafter(upper, dtype(np.inf)))).all()
    box = make_box(1e-300, 1e300, np.ones((), dtype))
    assert jax.jit(box.clip)(jnp.zeros((), dtype)) > 0 and box.upper == np.inf


def test_so_does_one_that_is_traced():
    bounds = jnp.array([0.1, 0.3, -0.1])
    upper = jax.jit(lambda upper: make_box(None, upper, jnp.zeros(3, jnp.bfloat16)).upper)(bounds)
    assert wide(upper).tolist() == [204 / 2048, 153 / 512, -205 / 2048]


@pytest.mark.parametrize(
    ("dtype", "wrap", "options"),
    [
        (np.float32, jspsa.blackbox, {}),
        (np.float32, None, {"scale": 0.3, "log": True}),
        (jnp.bfloat16, None, {}),
    ],
)
def test_a_run_from_a_bound_stays_inside_and_equal_bounds_hold_a_parameter(dtype, wrap, options):
    lower, upper = np.array([0.01, 0.7, 0.1]), np.array([0.1, 0.9, 0.1])
    loss, x0 = lambda x: x[1] - x[0], np.array([0.1, 0.7, 0.1], dtype)
    options = {"key": 0, "steps": 5, "lower": lower, "upper": upper, "record": "points"} | options
    result = jspsa.minimize(wrap(loss) if wrap else loss, x0, METHOD, **options)
    points = wide(np.vstack([result.points["x"], result.x]))
    assert ((lower <= points) & (points <= upper))[:, :2].all() and (points[:, 2] == wide(x0[2])).all()


def test_a_drawn_start_may_lie_on_a_bound():
    result = jspsa.study(lambda x: -x, lambda key: 0.1, METHOD, key=0, steps=2, replicates=2, upper=0.1)
    assert (wide(result.x) <= 0.1).all()
