"""What tests/test_devices.py runs in processes of its own, since JAX fixes its devices when it starts.

`python on_devices.py FOLDER` uses four virtual devices. With `RANK PORT` after it, it is one of two processes.
"""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec

import jspsa

METHOD = jspsa.spsa(a=0.3, c=0.5, A=10)
COLLECTIVES = r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def loss(x, key):
    return jnp.sum((x - 1) ** 2) + jax.random.normal(key)


def start(key):
    return jax.random.normal(key, (3,))


def study(**options):
    return jspsa.study(
        loss, start, METHOD, **{"key": 0, "replicates": 70, "steps": 40, "record": "x", "every": 10} | options
    )


def one_run(**options):
    return jspsa.minimize(loss, np.zeros(3), jspsa.pspo(c=1.0, rounds=4), key=0, steps=5, **options)


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    study(steps=20, checkpoint=folder / "checkpoint")
    study(checkpoint=folder / "checkpoint").save(folder / "all")
    one_run(devices=jax.devices()).save(folder / "probes")

    mesh = jax.make_mesh((2, 2), ("a", "b"))
    compiled = jax.jit(lambda key: study(key=key, replicates=72, devices=mesh)).lower(jax.random.key(0)).compile()
    assert not re.search(COLLECTIVES, compiled.as_text())
    result = compiled(jax.random.key(0))
    assert result.x.sharding.shard_shape(result.x.shape) == (18, 3)
    result[:70].save(folder / "mesh")
    spread = jax.jit(lambda: one_run(devices=jax.devices()).x).lower().compile()
    assert re.search(COLLECTIVES, spread.as_text())

    optimizer = optax.chain(
        jspsa.estimate_gradient(0.1, jspsa.estimators.simultaneous(sequential=True)), optax.sgd(0.1)
    )

    @jax.jit
    def step(params):
        model = lambda p: jnp.sum(p["w"] ** 2) + jnp.sum(p["b"])
        updates, _ = optimizer.update(None, optimizer.init(params), params, value_fn=model, key=jax.random.key(0))
        return optax.apply_updates(params, updates)

    params = {"w": np.full((64, 128), 0.01, np.float32), "b": np.zeros(256, np.float32)}
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
        shardings = {"w": NamedSharding(mesh, PartitionSpec("a", "b")), "b": NamedSharding(mesh, PartitionSpec("b"))}
        sharded = jax.device_put(params, shardings)
        assert "all-gather" not in step.lower(sharded).compile().as_text()
        for name, leaf in step(sharded).items():
            assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim)
            np.testing.assert_allclose(leaf, step(params)[name], rtol=1e-3)

    low_rank_keeps_weights_sharded()
    arrays_may_be_committed()
    a_mesh_may_be_set(jax.make_mesh((4,), ("a",), axis_types=(jax.sharding.AxisType.Explicit,)))


def halfway(driver, loss, x0, **options):
    """One step from 0 on (x - 1)² goes half the way."""
    result = driver(loss, x0, jspsa.spsa(a=0.25, c=1.0), **{"key": 0, "steps": 1} | options)
    np.testing.assert_allclose(result.x + jnp.zeros(()), 0.5, rtol=1e-6)


def arrays_may_be_committed():
    zero, one, other, key = map(jax.device_put, (0.0, 1.0, 1.0, jax.random.key(0)), jax.devices())
    loss, options = lambda x, size: size * (x - one) ** 2, {"key": key, "upper": one, "extras": {"size": other}}
    options |= {"record": {"gap": lambda x: x - one}}
    halfway(jspsa.study, loss, zero, replicates=8, reduce=lambda v: v[0] * one, **options)
    halfway(jspsa.minimize, loss, zero, devices=jax.devices(), **options)
    halfway(jspsa.minimize, jspsa.blackbox(lambda x, size: (x - 1) ** 2), zero, **options)


def a_mesh_may_be_set(mesh):
    with jax.set_mesh(mesh):
        zero, ones = jnp.zeros(()), jax.device_put(np.ones(4), PartitionSpec("a"))
        loss, box = lambda x: jnp.mean((x - ones) ** 2), jspsa.blackbox(lambda x: (x - 1) ** 2)
        halfway(jspsa.study, loss, zero, replicates=8, key=jax.random.key(0))
        halfway(jspsa.study, lambda x, y: (x - y[0]) ** 2, zero, replicates=8, extras={"y": ones}, devices=mesh)
        halfway(jspsa.minimize, box, zero)
    halfway(jspsa.minimize, box, zero)
    ones = jax.device_put(np.ones(4), NamedSharding(jax.sharding.Mesh(jax.devices(), "b"), PartitionSpec("b")))
    halfway(jspsa.study, loss, 0.0, replicates=8)


def low_rank_keeps_weights_sharded():
    def layer(weights):
        return jnp.mean(jnp.tanh(jnp.ones((2, 512)) @ weights) ** 2)

    key = jax.random.key(0)
    gradient = jax.jit(lambda weights: weights - jspsa.grad(layer, 0.1, jspsa.estimators.low_rank(9))(weights, key=key))
    weights = np.random.default_rng(0).normal(0, 0.05, (512, 1024)).astype(np.float32)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        sharding = NamedSharding(jax.make_mesh((4,), ("a",), axis_types=(kind,)), PartitionSpec(None, "a"))
        sharded = jax.device_put(weights, sharding)
        compiled = gradient.lower(sharded).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < weights.nbytes / 2
        assert compiled(sharded).sharding.is_equivalent_to(sharding, 2)
        np.testing.assert_allclose(compiled(sharded), gradient(weights), atol=1e-5)

    def from_the_left(weights, spec=None):
        return jnp.mean(jnp.tanh(jnp.matmul(weights, jnp.ones((1024, 2)), out_sharding=spec)))

    with jax.set_mesh(sharding.mesh):
        loss = lambda weights: from_the_left(weights, PartitionSpec("a"))
        found = jax.jit(jspsa.grad(loss, 0.01, jspsa.estimators.low_rank()))(sharded, key=key)
    assert found.sharding.is_equivalent_to(sharding, 2)
    wanted = jax.jit(jspsa.grad(from_the_left, 0.01, jspsa.estimators.low_rank()))(weights, key=key)
    np.testing.assert_allclose(found, wanted, atol=1e-4)

    def lookup(weights, sharding=None):
        return jnp.sum(jnp.sin(weights.at[np.arange(4)].get(out_sharding=sharding)))

    gradient = jax.jit(jspsa.grad(lookup, 0.1, jspsa.estimators.low_rank()))
    explicit = jax.jit(jspsa.grad(lambda w: lookup(w, sharding), 0.1, jspsa.estimators.low_rank()))
    with jax.set_mesh(sharding.mesh):
        found = explicit(sharded, key=key)
    np.testing.assert_allclose(found, gradient(weights, key=key), atol=1e-2)


def one_of_two_processes(folder, rank, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert len(jax.devices()) == 2 * len(jax.local_devices())
    options = {"devices": jax.devices(), "checkpoint": folder / "checkpoint"}
    stopped = study(callback=lambda progress: rank == 1 and progress.nit[0] == 20, **options)
    assert (np.asarray(stopped.nit) == 20).all()
    study(**options).save(folder / f"process{rank}")


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    (one_of_two_processes if cluster else four_devices)(Path(folder), *map(int, cluster))
