"""What the methods and blocks owe to a loop of the user's own: Optax's and JAX's tools, and losses of any size."""

import inspect
import pickle
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from method_table import ELSEWHERE, METHODS

import jspsa
from jspsa import estimators
from jspsa._core import checks, memory
from jspsa._core.types import Method

KEY, X = jax.random.key(0), jnp.array([0.0, 2.5, -0.5])
OTHERS = {
    "masked": jspsa.estimate_gradient(0.1, mask={"a": True, "b": False}),
    "averaged": jspsa.average_iterates(optax.chain(jspsa.smooth_gradient(0.5), optax.adam(0.1))),
    "jacobian": jspsa.adaptive_jacobian(0.5, 0.5),
    "qnspsa": jspsa.qnspsa(0.1, 0.1, jnp.vdot),
    "paper": jspsa.pspo(0.3, variant="paper"),
}


def bowl(x, key, height=1.0):
    return height * (jnp.sum(jnp.array([1.0, 2.0, 4.0]) * (x - 1) ** 2) + 0.05 * jax.random.normal(key))


def end(method, steps, **extras):
    def step(carry, _):
        x, state = carry
        updates, state = method.update(None, state, x, value_fn=bowl, key=KEY, **extras)
        return (x + updates, state), None

    return jax.lax.scan(step, (X, method.init(X)), length=steps)[0]


@pytest.mark.parametrize("name", [*METHODS, *OTHERS])
def test_tree_map_params_finds_the_copies_of_the_parameters(name):
    method, params = OTHERS.get(name) or METHODS[name].method, {"a": jnp.ones((2, 2)), "b": jnp.ones(3)}
    state = jax.eval_shape(method.init, params)
    named = optax.tree_map_params(method, lambda _, name: name, state, {"a": "a", "b": "b"})
    for path, leaf in jax.tree.leaves_with_path(named):
        if isinstance(leaf, str) or getattr(path[-1], "key", None) in params:
            assert leaf == path[-1].key


@pytest.mark.parametrize("name", METHODS)
def test_no_state_begins_with_nan(name):
    with jax.debug_nans(True):
        state = METHODS[name].method.init(X)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("wrap", [jax.jit, lambda step: step], ids=["jit", "eager"])
def test_debug_nans_trips_only_on_the_loss(wrap):
    method = optax.chain(jspsa.random_search(0.5), jspsa.block_by_loss())  # each skips a measurement at times
    step = lambda loss: wrap(lambda state: method.update(None, state, X, value_fn=loss, key=KEY)[1])
    with jax.debug_nans(True):
        clean = step(jnp.sum)
        assert clean(clean(method.init(X)))[1].count == 2
        if wrap is not jax.jit:  # which looks only at its outputs
            with pytest.raises(FloatingPointError):
                step(lambda x: jnp.log(-1 - x @ x))(method.init(X))


@pytest.mark.parametrize(
    ("factory", "gains"),
    [
        (jspsa.spsa, {"a": 0.05, "c": 0.5}),
        (jspsa.global_spsa, {"a": 0.05, "c": 0.5, "q": 0.01}),
    ],
)
def test_an_injected_schedule_is_used_as_it_is_and_a_number_decays(factory, gains):
    schedules = {name: optax.constant_schedule(value) for name, value in gains.items()}
    for given in (schedules, gains):
        found, state = end(optax.inject_hyperparams(factory)(**given), 5)
        np.testing.assert_allclose(found, end(factory(**given), 5)[0], rtol=1e-4)
        assert state.hyperparams["a"] == pytest.approx(0.05)


def test_the_injected_constant_gain_of_a_worked_example():
    method = optax.inject_hyperparams(jspsa.robbins_monro)(optax.constant_schedule(0.1))
    x = jnp.ones(())
    state = method.init(x)
    for _ in range(2):
        updates, state = method.update(2 * x, state, x)
        x = x + updates
    assert x == pytest.approx(0.8**2)


FACTORIES = [
    factory
    for factory in [*map(jspsa.__dict__.get, jspsa.__all__), *map(estimators.__dict__.get, estimators.__all__)]
    if inspect.isfunction(factory) and inspect.signature(factory).return_annotation in (Method, estimators.Estimator)
]
FLAGS = [
    (factory, name)
    for factory in [*FACTORIES, jspsa.grad, jspsa.value_and_grad]
    for name, parameter in inspect.signature(factory).parameters.items()
    if isinstance(parameter.default, bool)
]


def test_every_public_method_and_estimator_is_in_the_conformance_table():
    folder, called, before = Path(__file__).parent, set(), sys.getprofile()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code))
    try:
        runpy.run_path(str(folder / "method_table.py"))
    finally:
        sys.setprofile(before)
    assert {f.__name__ for f in FACTORIES if inspect.unwrap(f).__code__ not in called} == set(ELSEWHERE)
    assert all(name in (folder / file).read_text() for name, file in ELSEWHERE.items())


def required(factory):
    special = {"method": jspsa.spsa(0.1, 0.1), "decay": 0.5, "over": "rows"} | dict.fromkeys(
        ["loss", "fidelity"], np.vdot
    )
    special |= dict.fromkeys(["projection", "penalty"], np.abs)
    parameters = inspect.signature(factory).parameters.values()
    return {p.name: special.get(p.name, 100) for p in parameters if p.default is p.empty}


@pytest.mark.parametrize("factory", FACTORIES, ids=lambda factory: factory.__name__)
def test_every_method_and_estimator_can_be_pickled(factory):
    made = factory(**required(factory))
    sent = pickle.loads(pickle.dumps(made))
    assert (type(sent), sent.recipe.factory, sent.recipe.kwargs.keys()) == (
        type(made),
        factory,
        required(factory).keys(),
    )


def test_a_method_that_was_pickled_takes_the_same_steps():
    method = jspsa.average_iterates(jspsa.spsa(0.05, 0.3, A=2, estimator=estimators.simultaneous(2)), start=2)
    np.testing.assert_array_equal(end(pickle.loads(pickle.dumps(method)), 4)[0], end(method, 4)[0])


@pytest.mark.parametrize(("factory", "name"), FLAGS, ids=[f"{factory.__name__}-{name}" for factory, name in FLAGS])
def test_a_string_is_no_flag(factory, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}` must be .*True"):
        factory(**required(factory), **{name: "False"})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jspsa.spsa(optax.constant_schedule(0.1), 0.1, A=10), "`A` has no effect"),
        (lambda: jspsa.spsa2(0.1, optax.constant_schedule(0.1), gamma=0.3), "`gamma` has no effect"),
        (lambda: jspsa.kesten(optax.constant_schedule(0.1), alpha=0.7), "`alpha` has no effect"),
        (lambda: jspsa.add_penalty(jnp.sum, optax.constant_schedule(1.0), growth=0.3), "`growth` has no effect"),
        (lambda: jspsa.spsa(0.1, 0.1, paired=True, estimator=estimators.one_measurement()), "`paired=True` has no"),
        (lambda: jspsa.pspo(0.1, noise=1.0, variant="paper"), "`noise` has no effect"),
        (lambda: jax.eval_shape(lambda: end(jspsa.spsa(0.1, 0.1), 1, maximize=True)), "does not use `maximize`"),
    ],
)
def test_no_argument_is_ignored_in_silence(call, words):
    with pytest.warns(UserWarning, match=words):
        call()


SCALE_FREE = {
    "spsa2": lambda height: jspsa.spsa2(0.5, 0.3, A=10),
    "pspo": lambda height: jspsa.pspo(0.3),
    "paper": lambda height: jspsa.pspo(0.3, variant="paper"),
    "smoothed_sa": lambda height: jspsa.smoothed_sa(0.3, 1.0),
    "kesten": lambda height: optax.chain(jspsa.estimate_gradient(0.3), jspsa.kesten(0.1 / height)),
}


@pytest.mark.parametrize("name", SCALE_FREE)
def test_the_size_of_the_loss_does_not_matter(name):
    # Powers of two, near 1e-27 and 1e27, so that nothing is rounded differently.
    run = jax.jit(lambda height: end(SCALE_FREE[name](height), 12, height=height)[0])
    assert np.abs(run(1.0) - X).max() > 0.3
    np.testing.assert_allclose([run(2.0**-90), run(2.0**90)], [run(1.0)] * 2, atol=2e-3)


def test_nor_does_the_size_of_a_residual():
    method = jspsa.adaptive_jacobian(0.5, 0.5, alpha=0)

    @jax.jit
    def root(height):
        r = lambda x: height * (jnp.roll(x, 1) - 1)

        def step(_, carry):
            updates, state = method.update(r(carry[0]), carry[1], carry[0], residual_fn=r, key=KEY)
            return carry[0] + updates, state

        return jax.lax.fori_loop(0, 100, step, (X, method.init(X)))[0]

    np.testing.assert_allclose([root(1e-27), root(1e27)], 1, atol=0.01)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": 3000, "job/step/memory.max": "max"}),
        ("0::/outside/the/container", {"memory.max": 3000}),
        ("5:cpu:/a\n4:memory:/b", {"memory/b/memory.limit_in_bytes": 3000, "memory/a/memory.limit_in_bytes": 10}),
    ],
)
def test_the_memory_of_a_container_is_its_limit(groups, files, tmp_path):
    for name, text in ({"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{n}": v for n, v in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.host_memory(tmp_path) == 3000


def test_a_sharded_half_precision_model_is_measured_against_all_devices(monkeypatch):
    class Device:
        def __init__(self, gibibytes):
            self.memory_stats = lambda: {"bytes_limit": gibibytes * 2**30}

    monkeypatch.setattr(jax, "local_devices", lambda: [Device(40)] * 7 + [Device(16)])
    assert checks.memory_limit() == 8 * 2**30
    method = jspsa.estimate_gradient(0.1)
    update = lambda x: method.update(None, method.init(x), x, value_fn=lambda x: x[0][0, 0], key=KEY)[0]
    model = lambda dtype: [jax.ShapeDtypeStruct((2**15, 2**15), dtype)] * 30
    assert len(jax.eval_shape(update, model(jnp.bfloat16))) == 30  # two probes take 120 GiB of 296
    with pytest.raises(ValueError, match="240.0 GiB of memory, and the limit here is 148.0"):
        jax.eval_shape(update, model(jnp.float32))


def test_a_count_that_is_too_large_is_refused_but_a_cap_is_not():
    with pytest.raises(ValueError, match="`max_evals` is 10,000,000,000, but can be at most 2,147,483,647"):
        jspsa.auto(10**10)
    assert jspsa.blackbox(np.sum, retries=10**10).policy.retries == 2**31 - 1
