"""A real-coded genetic algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Method, Scalar, Tree
from jspsa._measuring import order
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.search.flat_objective import FlatObjective, hold_points, radius, unmeasured


class GeneticState(NamedTuple):
    count: Array  # type: ignore[assignment]
    members: Array  # best first
    values: Array


@recipe
def genetic(
    spread: Scalar,
    *,
    population: int = 80,
    elite: int = 10,
    crossover: str = "one_point",
    crossover_rate: Scalar = 0.8,
    mutation: Scalar = 0.01,
    remeasure: bool = False,
) -> Method:
    """The genetic algorithm that Maryak and Chin compare SPSA with. The defaults are theirs.

    A step is a generation. The `elite` best members pass on unchanged. The others give way to children: two parents,
    each the better of two random members, are crossed into two children, and Gaussian noise is added to those.

    The first step measures `population` points, and each later one `population - elite`, as one batch. The parameters
    are the best member; the method keeps its own points, so chain nothing after it. `xtol` reads the population's
    radius. Choose it as a baseline on a loss with many minima. A population that would take half of the memory is
    refused.

    Args:
        spread: The first population is uniform within this distance of the start in every parameter, and within the
            bounds. The start itself is no member.
        population: How many members there are.
        elite: How many pass on unchanged.
        crossover: The paper names none. "one_point" swaps the parameters after a random cut, and comes nearest to its
            table. "uniform" swaps each with probability 1/2. "blend" takes a random point between the parents.
        crossover_rate: The share of pairs that are crossed; the others are copied.
        mutation: The standard deviation of the noise in each parameter of a child.
        remeasure: Measure the elite anew in every generation, so that no lucky value of a noisy loss lasts.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> result = jspsa.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.0, 0.0], jspsa.genetic(3.0), key=0, steps=30)
        >>> result.x.round(1).tolist(), int(result.nfev)
        ([1.0, 1.0], 2111)
    """
    checks.positive("spread", spread)
    population, elite = checks.whole("population", population, 2), checks.whole("elite", elite)
    if elite >= population:
        raise ValueError(f"`elite`={elite} leaves no room for children. Make it less than `population`={population}.")
    checks.one_of("crossover", crossover, ("one_point", "uniform", "blend"))
    checks.number("crossover_rate", crossover_rate, "from 0 to 1", lambda rate: 0 <= rate <= 1)
    checks.non_negative("mutation", mutation)
    remeasure = checks.flag("remeasure", remeasure)

    def init(params: Tree) -> GeneticState:
        members = hold_points("A population", population, params, "Lower `population`, or use `spsa`.")
        warn_if_too_small(lambda _: spread, params, "spread")
        return GeneticState(jnp.zeros((), jnp.int32), members, unmeasured(population))

    def breed(members: Array, seed: Seed) -> Array:
        pairs = (population - elite + 1) // 2
        # Members are sorted, so the lower index wins a tournament.
        drawn = jax.random.randint(seed.fold("parents").key(), (2, 2, pairs), 0, population, jnp.int32)
        mothers, fathers = (members[winners] for winners in drawn.min(axis=0))
        crossed = jax.random.uniform(seed.fold("crossed").key(), (pairs, 1), jnp.float32) < crossover_rate
        swapped = crossed * _shares(crossover, mothers.shape, seed.fold("shares").key()) * (fathers - mothers)
        children = jnp.concatenate([mothers + swapped, fathers - swapped])[: population - elite]
        return trees.add(children, seed.fold("mutation").draw(jax.random.normal, children), mutation)

    def search(
        _: Tree, state: GeneticState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, GeneticState]:
        flat = FlatObjective(objective, params)
        barren = jnp.isinf(state.values[0])  # at the start, and for as long as every measurement has failed
        members = jnp.where(
            barren,
            flat.scatter(flat.here, spread, population, seed.fold("scatter")),
            flat.clip(jnp.concatenate([state.members[:elite], breed(state.members, seed)])),
        )
        fresh = flat.measure(members[:elite], seed.fold("elite"), None if remeasure else barren)
        kept = jnp.where(jnp.isinf(fresh), state.values[:elite], fresh)
        values = jnp.concatenate([kept, flat.measure(members[elite:], seed.fold("children"))])

        order = jnp.argsort(values, stable=True)
        members, values = members[order], values[order]
        objective.report(step_size=radius(members, members[0]))
        best = jnp.where(jnp.isinf(values[0]), flat.here, members[0])
        return flat.move_to(best), GeneticState(optax.safe_increment(state.count), members, values)

    return measuring("genetic", init, search, order.SEARCH)


def _shares(crossover: str, shape: tuple[int, ...], key: Array) -> Array:
    """How much of each parameter the two parents of each pair exchange, from 0 to 1."""
    pairs, p = shape
    if crossover == "one_point":
        return jnp.arange(p)[None] >= jax.random.randint(key, (pairs, 1), 1, max(p, 2), jnp.int32)
    if crossover == "uniform":
        return jax.random.uniform(key, shape, jnp.float32) < 0.5
    return jax.random.uniform(key, (pairs, 1), jnp.float32)
