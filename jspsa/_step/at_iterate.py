"""The measurements that a driver makes itself, at `x`: for the history's "fun", and for the result's."""

import functools

import jax.numpy as jnp

from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring import ledger
from jspsa._measuring.ledger import Request
from jspsa._problem.traced_job import TracedJob, probe_sharding
from jspsa._problem.update import Measurements


def watch(job: TracedJob, x: Tree, seed: Seed, due: Array, told: Array | None) -> tuple[Array, Measurements]:
    """One measurement, if it is `due`: the loss with the user's sign, or NaN, and the batch."""
    if job.response.points == 2:
        raise ValueError('A `difference` loss has no value of its own, so `record` cannot name "fun". Leave that out.')
    request = _request(job, x, seed, 1)._replace(when=due, batch_size=1)
    evaluate = functools.partial(ledger.evaluate, sharding=probe_sharding(job.mesh, job.replicates))
    values = evaluate(request) if told is None else told
    value = job.response.loss(values)[0]
    return jnp.where(jnp.isfinite(value), value, jnp.nan), Measurements.of(request, values)


def final_batch(job: TracedJob, x: Tree, seed: Seed, nit: Array, capacity: int, count: Array | None) -> Measurements:
    """Room for `capacity` measurements for `fun`, of which `count` are made. For None the host makes them."""
    request = _request(job, x, seed.fold("final", nit), capacity)._replace(limit=count)
    if count is None:
        return Measurements.of(request, jnp.zeros(request.shape))
    values = ledger.evaluate(request) if capacity else jnp.zeros(request.shape)
    return Measurements.of(request, values)._replace(wanted=jnp.arange(capacity) < count)


def _request(job: TracedJob, x: Tree, seed: Seed, size: int) -> Request:
    # `x` itself is measured, not its round trip through the method's units.
    space = job.space._replace(scale=None, log=None)
    return job.objective(x, space).request(None, (lambda _: x,) * job.response.points, size, seed)
