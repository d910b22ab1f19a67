"""The table as the `Archive` of a method that keeps its measurements."""

import jax
import numpy as np

from jspsa._engines.host.stepper import Stepper
from jspsa._measuring.archive import DONE, FAILED, OUT, Archive
from jspsa._problem.traced_job import TracedJob
from jspsa._results.names import flattened
from jspsa._step.run import Run
from jspsa._storage.table import Table, Use, ranks


def fill(archive: Archive, job: TracedJob, table: Table, nit: np.ndarray | None = None) -> None:
    """Write it in the user's units, for each replicate. With `nit`, write it as the step of that number left it."""
    ids = table.where(table.ids, batch=job.costs.remembered)
    ids = ids[table.get("use", ids) != Use.DROPPED]
    states, lead = table.get("state", ids), archive.count.shape
    if nit is not None:
        unseen = table.get("use", ids) != Use.COUNTED
        before = ~unseen | (table.get("nit", ids) < nit[table.get("replicate", ids)])
        ids, states = ids[before], np.where(unseen, OUT, states)[before]

    first, capacity = 0 if job.earlier is None else len(job.earlier.states), archive.states.shape[1]
    gone, failed = table.forgotten
    archive.states[...], archive.count[...] = 0, first + gone + table.tally(ids, lead)
    archive.arrived[...] = gone + table.tally(ids[states >= DONE], lead)
    archive.failures[...] = failed + table.tally(ids[states == FAILED], lead)
    for column, earlier in zip(archive[:4], job.earlier or (), strict=False):
        column[:, :first] = earlier

    replicate = table.get("replicate", ids)
    number = first + gone + ranks(replicate)
    kept = number >= archive.count[replicate] - capacity
    ids, slots = ids[kept], (replicate[kept], number[kept] % capacity)
    archive.points[slots] = flattened(table.get("x", ids), 1)
    archive.values[slots] = job.response.values(table.outcomes(ids)).reshape(len(ids), job.response.size)
    archive.seeds[slots], archive.states[slots] = table.get("seed", ids), states[kept]


def recalled(stepper: Stepper, job: TracedJob, table: Table, run: Run) -> Run:
    """A stored `run`, which has None in place of its archive."""
    archive = Archive._make(np.zeros((job.replicates or 1, *leaf.shape), leaf.dtype) for leaf in job.archive or ())
    fill(archive, job, table, np.ravel(run.nit))
    archive = archive if job.replicates else Archive._make(leaf[0] for leaf in archive)
    is_archive = lambda node: isinstance(node, Archive)
    state = jax.tree.map(
        lambda own, stored: archive if is_archive(own) else stored, job.init.result, run.state, is_leaf=is_archive
    )
    return stepper.recalled(run._replace(state=state))
