"""Algorithm 2 of Alaeddini and Klein, line by line. The one addition is that a step which is not finite is skipped."""

from typing import NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import magnitudes, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import ratio
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._methods.pspo.line import Noise
from jspsa._methods.pspo.rounds import Rounds
from jspsa._transforms.bounds import bounded
from jspsa.estimators import parallel
from jspsa.estimators._estimate import estimate

EPSILON = 1e-6  # stands in for a zero entry of the direction; the paper gives no value


class PrintedState(NamedTuple):
    count: Array  # type: ignore[assignment]
    rounds: Array  # the last step's M
    gradient: Array
    direction: Array
    since_restart: Array
    noise: Noise


def printed(plan: Rounds) -> Method:
    def init(params: Tree) -> PrintedState:
        plan.check(params)
        dtype, p = trees.working_dtype(params), trees.size(params)
        count, rounds, since_restart = (jnp.zeros((), jnp.int32) for _ in range(3))
        noise = Noise(jnp.zeros((), dtype), jnp.zeros((), dtype))
        return PrintedState(count, rounds, jnp.zeros(p, dtype), jnp.zeros(p, dtype), since_restart, noise)

    def step(_: Tree, state: PrintedState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, PrintedState]:
        x, k, first = trees.ravel(params), state.count, state.count == 0
        c, one_round = plan.perturbation(k), parallel(1, "flip", 1, batch_size=plan.batch_size)
        opening = estimate(objective, params, c, one_round, seed.fold("opening"), k, paired=plan.paired, when=first)
        old = jnp.where(first, trees.ravel(opening.gradient), state.gradient)
        d = jnp.where(first, -old, state.direction)
        rounds, noise = plan.choose(objective, params, state.noise, seed, k)

        def psp(at: Array, tag: str) -> Array:
            return plan.gradient(
                objective, trees.unravel(at, params), rounds, seed.fold(tag), k, design="flip", sides=1
            )

        g = psp(x, "centre")
        objective.report(gradient=trees.unravel(g, params))
        heading = magnitudes.reduced(d)  # the step does not depend on the length of d, whose square may be out of range
        probe = jnp.where(d == 0, EPSILON, ratio(heading, trees.norm(heading)))
        change = psp(x + probe, "plus") - psp(x - probe, "minus")
        # dᵀĤd without forming Ĥ. Its second factor is p‖d‖, where the true curvature has ‖d‖.
        curvature = trees.dot(heading, change / 2) * jnp.sum(heading / probe)
        move = -trees.dot(g, heading) / curvature * heading

        new, old = magnitudes.reduced((g, old))
        d = ratio(trees.dot(new, new - old), trees.dot(old, old)) * d - g
        restart = (state.since_restart + 1 == x.size) | ~(trees.dot(new, d) < 0) | ~trees.all_finite(d)
        d, since_restart = jnp.where(restart, -g, d), jnp.where(restart, 0, state.since_restart + 1)
        updates = trees.unravel(jnp.where(trees.all_finite(move), move, 0), params)
        state = PrintedState(optax.safe_increment(k), jnp.asarray(rounds, jnp.int32), g, d, since_restart, noise)
        return bounded(updates, params, objective.box), state

    return measuring("pspo", init, step)
