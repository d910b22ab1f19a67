"""What runs is what the user's functions compute now, and no argument is dropped or misread."""

import collections
import dataclasses
import functools
import gc
import random
import sysconfig
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jspsa
from jspsa import Diagnosis, Status

DESCENT = jspsa.spsa(a=0.5, c=0.5, alpha=0, gamma=0)  # on (x - goal)² it reaches the goal in one step


def solve(loss, x0=0.0, method=DESCENT, **options):
    return jspsa.minimize(loss, x0, method, **{"key": 0, "steps": 2} | options)


@dataclasses.dataclass
class Config:
    goal: object

    def loss(self, x):
        return (x - jnp.sum(self.goal)) ** 2


@pytest.mark.parametrize("how", ["extra", "bound method", "array changed in place"])
def test_a_change_to_what_the_loss_reads_is_seen(how):
    config = Config(np.ones(1, np.float32) if "array" in how else 1.0)
    loss, extras = (lambda x, config: config.loss(x), {"config": config}) if how == "extra" else (config.loss, None)
    assert solve(loss, extras=extras).x == 1
    config.goal += 4
    assert solve(loss, extras=extras).x == 5


def test_so_is_a_change_to_a_start_a_schedule_a_record_or_a_reduction():
    config = Config(1.0)
    method = optax.chain(jspsa.estimate_gradient(0.5), optax.sgd(lambda count: config.goal / 8))
    options = {"key": 0, "replicates": 2, "steps": 1, "record": {"seen": lambda x: x * config.goal}}
    reduce = lambda values: values.mean() + config.goal
    run = functools.partial(jspsa.study, jnp.square, lambda key: 8 * config.goal, method, reduce=reduce, **options)
    assert run().history["seen"].tolist() == [6 + 1]
    config.goal = 2.0
    assert run().history["seen"].tolist() == [8 * 2 + 2]


def test_a_cell_that_is_run_again_compiles_nothing_and_its_arrays_are_freed(compilations):
    def cell(data):
        inner = jax.jit(lambda x: jnp.mean(jax.nn.relu(data - x) ** 2 + jax.nn.relu(x - data) ** 2))
        return solve(lambda x: inner(x), method=jspsa.spsa(a=0.5, c=0.5, alpha=0, gamma=0)).x

    first, second = jnp.arange(5.0), jnp.arange(5.0) + 1
    assert cell(first) == pytest.approx(2)
    compilations.clear()
    assert cell(second) == pytest.approx(3)
    assert not compilations
    references = weakref.ref(first), weakref.ref(second)
    del first, second
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_scoped_settings_reach_every_replicate():
    loss = lambda x, key: jnp.sum(jax.random.normal(key, (3,)))
    run = functools.partial(jspsa.study, loss, 0.0, DESCENT, key=0, replicates=16, steps=1)
    usual = run().fun
    with jax.threefry_partitionable(False):
        found, expected = run().fun, jax.jit(run)().fun  # under `jit` there is one thread
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert not np.isclose(found, usual).any()


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_replicate_is_a_single_run_with_any_kind_of_key(impl):
    key, loss = jax.random.key(1, impl=impl), lambda x, key: x**2 + jax.random.normal(key)
    many = jspsa.study(loss, 1.0, DESCENT, key=key, replicates=3, steps=2)
    np.testing.assert_allclose(many.x[2], solve(loss, 1.0, key=jax.random.fold_in(key, 2)).x, rtol=1e-5)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        GENERATOR.normal,
        lambda: jnp.sum(np.random.default_rng().normal(size=2)),
    ],
)
def test_noise_that_a_trace_would_freeze_is_noticed(draw):
    with pytest.warns(UserWarning, match="frozen.*blackbox"):
        solve(lambda x: x**2 + draw())


@pytest.mark.parametrize("wrap", [lambda loss: loss, jspsa.blackbox])
def test_an_extra_that_nothing_takes_is_named_with_the_nearest(wrap):
    with pytest.warns(UserWarning, match="`gaol`.*Did you mean `goal`"):
        solve(wrap(lambda x, goal=1.0: (x - goal) ** 2), extras={"gaol": 4})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"maximize": "False"}, "`maximize` must be True or False"),
        ({"progress": "no"}, "`progress` must be True or False"),
        ({"x0": {"rate": 1.0}, "lower": {"rat": 0}}, "'rat'.*Did you mean `rate`"),
        ({"x0": pd.Series({"a": 1.0, "b": 2}), "upper": pd.Series({"a": 3, "c": 4})}, "names 'c'"),
        ({"log": True}, "`x0` must be positive where `log`"),
        ({"x0": {"rate": 1.0}, "log": ["rate"]}, "`log` must be a mask"),
        ({"every": 2**31}, "`every`.*at most"),
        ({"method": None, "max_evals": 10**10}, "`max_evals`.*at most"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(jnp.sum, **options)


@pytest.mark.parametrize("make", [jspsa.surrogate, jspsa.gauss_newton])
def test_workers_beyond_the_budget_take_no_room(make):
    def size(workers):
        state = jax.eval_shape(make(20, workers=workers).init, np.zeros(2, np.float32))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert size(10**9) == size(20)


def test_too_many_replicates_of_a_black_box_are_refused_at_once():
    with pytest.raises(ValueError, match="GiB.*fewer `replicates`"):
        jspsa.study(jspsa.blackbox(np.sum), 0.0, DESCENT, key=0, steps=1, replicates=10**9)


@pytest.mark.parametrize(
    ("x0", "upper"),
    [
        ([0.0, 0.0, 0.0], [1, None, 2]),
        (pd.Series(0.0, ["a", "b", "c"]), pd.Series({"c": 2, "b": np.inf, "a": 1})),
        (pd.Series(0.0, ["a", "b", "c"]), {"c": 2, "a": 1}),
        ({"a": 0.0, "b": 0.0, "c": 0.0}, pd.Series({"c": 2, "a": 1})),
        ({"a": 0.0, "b": 0.0, "c": 0.0}, {"c": 2, "a": 1}),
    ],
)
def test_bounds_find_their_parameters_and_are_named_when_they_hold(x0, upper):
    loss = lambda x: jnp.sum((jnp.hstack(jax.tree.leaves(x)) - 5) ** 2)
    result = solve(loss, x0, jspsa.fdsa(0.5, 0.01, alpha=0), upper=upper)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), [1, 5, 2], atol=0.01)
    names = ["x[0]", "x[1]", "x[2]"] if isinstance(x0, list) else ["a", "b", "c"]
    assert result.names == names and f"upper bound of `{names[0]}`, `{names[2]}`," in result.message


def test_an_optimum_that_the_probes_draw_onto_a_bound_is_named():
    drawn = solve(lambda x: (x - 0.1) ** 2, 3.0, lower=0, steps=20)
    assert drawn.x < 0.05 and "within c/2 of a bound" in drawn.message
    assert solve(lambda x: (x - 1) ** 2, 3.0, lower=0, steps=20).message == "The budget is used up."


def test_a_target_that_only_x_meets_is_named():
    result = solve(jnp.square, 3.0, target=0.1, steps=20)  # the probes' mean is c² = 0.25
    assert result.status == Status.BUDGET and "`fun` meets `target`, but the steps did not" in result.message


def test_a_plateau_is_not_called_converged():
    result = solve(lambda x: -jnp.exp(-(x**2)), 4.0, xtol=1e-3, steps=20)
    assert result.diagnosis == Diagnosis.NEVER_MOVED and "Converged" not in result.message


def test_a_tiny_gradient_is_not_taken_for_zero():
    assert solve(lambda x: 1e-30 * x, gtol=1e-35, steps=9).status == Status.BUDGET


def test_the_error_bar_is_in_proportion_to_a_loss_of_any_size():
    loss = lambda x, key, size: size * (1 + 1e-3 * jax.random.normal(key))
    errors = [
        solve(loss, method=jspsa.spsa(0.0, 1), final_evals=9, extras={"size": s}).fun_stderr / s
        for s in (1.0, 1e-18, 1e25)
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-3)


@pytest.mark.parametrize("wrap", [lambda loss: loss, jspsa.blackbox])
def test_log_moves_on_the_logarithm_and_keeps_the_users_units(wrap):
    loss = lambda x: (jnp.log(x["rate"]) - np.log(1e-6)) ** 2 + (x["shift"] + 2) ** 2
    method, x0 = jspsa.fdsa(0.5, 0.5, alpha=0), {"rate": 10.0, "shift": 0.0}
    result = solve(wrap(loss), x0, method, log={"rate": True}, lower={"rate": 0}, record=("gradient", "points"))
    np.testing.assert_allclose([result.x["rate"], result.x["shift"]], [1e-6, -2], rtol=1e-3)
    assert result.history["gradient"]["rate"][0] == pytest.approx(2 * np.log(1e7) / 10, rel=1e-3)
    assert max(result.points["x"]["rate"]) == pytest.approx(10 * np.exp(0.5), rel=1e-5)


def test_a_numpy_array_that_jit_has_seen_serves_a_black_box():
    scale = np.array([1.0, 2.0])
    seen = jax.jit(lambda x: x * scale)
    seen(1.0)
    result = solve(jspsa.blackbox(lambda x: x @ x), [1.0, 1.0], jspsa.fdsa(0.1, 0.1), scale=scale, upper=scale, steps=1)
    assert result.x[1] == pytest.approx(1 - 0.1 * 2 * 2**2)


@pytest.mark.parametrize("wrap", [lambda loss: loss, jspsa.blackbox])
def test_a_clean_loss_does_not_trip_debug_nans_and_a_state_may_hold_a_key(wrap, tmp_path):
    method = optax.chain(
        jspsa.estimate_gradient(0.5), optax.add_noise(0.01, 0.5, key=jax.random.key(1)), optax.sgd(0.25)
    )
    run = functools.partial(solve, wrap(lambda x: (x - 1) ** 2), method=method, record="x")
    with jax.debug_nans(True):
        run(checkpoint=tmp_path / "run")
        resumed = run(steps=9, checkpoint=tmp_path / "run")
    assert resumed.x == run(steps=9).x == pytest.approx(1, abs=0.1)


def in_custom_rule(inner, x):
    outer = jax.custom_jvp(lambda x: inner(x))
    outer.defjvp(lambda primals, tangents: (inner(*primals), *tangents))
    return outer(x)


@pytest.mark.parametrize(
    ("shape", "around"),
    [
        ((2,), lambda inner, x: jax.lax.scan(lambda x, _: (inner(x), None), x, length=1)[0]),
        ((2,), lambda inner, x: jax.lax.cond(x < 99, inner, lambda x: x, x)),
        ((2,), lambda inner, x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, inner(c[1])), (0, x))[1]),
        ((2,), lambda inner, x: in_custom_rule(jax.checkpoint(inner), x)),
        ((), lambda inner, x: inner(x)),
    ],
)
def test_an_array_that_is_changed_in_place_is_seen_at_any_depth(shape, around, compilations):
    goal = np.ones(shape, np.float32)
    inner = jax.jit(lambda x: jnp.mean((x - goal) ** 2))
    loss = lambda x: around(inner, x)
    assert solve(loss).x == 1
    goal += 4
    assert solve(loss).x == 5
    compilations.clear()
    assert solve(loss).x == 5 and not compilations


def test_a_callback_from_an_installed_module_runs_its_own_closure():
    source = "def make(log, goal):\n    return lambda x: log.append(x) or (x - goal[0]) ** 2"
    module = {}
    exec(compile(source, f"{sysconfig.get_path('purelib')}/simulator.py", "exec"), module)

    def run(log, goal):
        callback = module["make"](log, goal)
        return solve(lambda x: jax.pure_callback(callback, x, x, vmap_method="sequential")).x

    first, second, goal = [], [], [1.0]
    assert run(first, goal) == 1
    goal[0], calls = 7.0, len(first)
    assert run(second, [1.0]) == 1 and len(first) == len(second) == calls


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.Philox, np.random.SFC64])
def test_numpys_global_generator_may_be_of_any_kind(kind):
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(kind(0))
    try:
        assert solve(lambda x: (x - 1) ** 2).x == 1
        with pytest.warns(UserWarning, match="frozen"):
            solve(jax.jit(lambda x: x**2 + np.random.normal()))  # noqa: NPY002
    finally:
        np.random.set_bit_generator(usual)


def test_a_dict_comes_sorted_and_an_ordered_dict_in_its_own_order():
    for kind, order in ((dict, ["depth", "width"]), (collections.OrderedDict, ["width", "depth"])):
        seen = []
        loss = lambda x, seen=seen: seen.append(list(x)) or x["width"] ** 2
        for wrapped in (loss, jspsa.blackbox(loss)):
            assert list(solve(wrapped, kind(width=1.0, depth=2.0), upper={"width": 3}).x) == order
        assert seen == [order] * len(seen)
