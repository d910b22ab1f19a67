"""The nonlinear simplex method, with the changes that noise asks for."""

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


class NelderMeadState(NamedTuple):
    count: Array  # type: ignore[assignment]
    vertices: Array  # best first
    values: Array
    stale: Array  # whether the vertices have moved since they were measured


@recipe
def nelder_mead(step: Scalar, *, samples: int = 1, shrink: Scalar = 0.9) -> Method:
    """The simplex method of Nelder and Mead (1965), changed for noise as by Barton and Ivey (1996).

    Each step reflects the worst of p + 1 vertices through the centre m of the others, to r = m + (m - worst). By the
    rank of y(r) it keeps r, expands to m + 2 (m - worst), or contracts to m ± (m - worst) / 2. If contracting fails,
    the simplex shrinks toward its best vertex, and the next step measures every vertex anew, the best one too.

    A step measures one or two points, and p + 1 more at the start and after a shrink. The parameters are the best
    vertex; the method keeps its own points, so chain nothing after it. `xtol` reads the simplex's size,
    max ‖v - best‖ / max(1, ‖best‖). Choose it for up to ten or so parameters, when the noise is small beside the
    changes in the loss. A simplex that would take half of the memory is refused.

    Args:
        step: The length of the first simplex's edges. Make it at least 1 for whole-number parameters.
        samples: Measurements to average at each point.
        shrink: What a shrink leaves of each edge. The classical 0.5 is faster without noise, and collapses with it.

    Examples:
        >>> import jspsa
        >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jspsa.minimize(valley, [-1.2, 1.0], jspsa.nelder_mead(0.5), key=0, steps=500, xtol=1e-4)
        >>> result.x.round(2).tolist(), result.message
        ([1.0, 1.0], 'Converged: the steps are shorter than `xtol`.')
    """
    checks.positive("step", step)
    checks.number("shrink", shrink, "between 0 and 1", lambda share: 0 < share < 1)
    samples = checks.whole("samples", samples)

    def init(params: Tree) -> NelderMeadState:
        vertices = hold_points("A simplex", trees.size(params) + 1, params, "Use `spsa` or `random_search`.")
        warn_if_too_small(lambda _: step, params, "step")
        return NelderMeadState(jnp.zeros((), jnp.int32), vertices, unmeasured(len(vertices)), jnp.asarray(True))

    def search(
        _: Tree, state: NelderMeadState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, NelderMeadState]:
        flat = FlatObjective(objective, params, samples)
        vertices = jnp.where(state.count == 0, _first_simplex(flat, step), state.vertices)
        fresh = flat.measure(_mirror(flat, vertices), seed.fold("simplex"), when=state.stale)
        vertices, values = _best_first(vertices, jnp.where(jnp.isinf(fresh), state.values, fresh))

        centre = vertices[0] + jnp.mean(vertices[:-1] - vertices[:1], axis=0)
        away = centre - vertices[-1]
        reflected = flat.measure(_mirror(flat, (centre + away)[None]), seed.fold("reflect"))[0]
        expand, contract = reflected < values[0], reflected >= values[-2]
        outside = reflected < values[-1]
        other = centre + jnp.where(expand, 2.0, jnp.where(outside, 0.5, -0.5)).astype(away.dtype) * away
        found = flat.measure(_mirror(flat, other[None]), seed.fold("other"), when=expand | contract)[0]

        better = jnp.where(contract & outside, found <= reflected, found < jnp.minimum(reflected, values[-1]))
        vertex, value = trees.select(better, (other, found), (centre + away, reflected))
        replaced = _best_first(vertices.at[-1].set(vertex), values.at[-1].set(value))
        shrunk = trees.add(vertices[:1], vertices - vertices[:1], shrink), values.at[1:].set(jnp.inf)
        stale = contract & ~better
        vertices, values = trees.select(stale, shrunk, replaced)

        points = _mirror(flat, vertices)
        objective.report(step_size=radius(points, points[0]) / jnp.maximum(1, trees.norm(points[0])))
        return flat.move_to(points[0]), NelderMeadState(optax.safe_increment(state.count), vertices, values, stale)

    return measuring("nelder_mead", init, search, order.SEARCH)


def _first_simplex(flat: FlatObjective, step: Scalar) -> Array:
    """The start, and a vertex along each axis, on a side where the box has room."""
    edges = jnp.minimum(jnp.asarray(step, flat.here.dtype), (flat.upper - flat.lower) / 2)
    edges = jnp.where(flat.here + edges <= flat.upper, edges, -edges)
    return flat.here[None] + jnp.eye(edges.size + 1, edges.size, -1, edges.dtype) * edges[None]


def _mirror(flat: FlatObjective, vertices: Array) -> Array:
    """The points that the vertices stand for, with each bound as a mirror.

    Clipping the vertices would flatten the simplex against a bound, which it could then never leave.
    """

    def fold(x: Array) -> Array:
        inside, width = flat.clip(x), flat.upper - flat.lower
        excess = jnp.fmod(jnp.abs(x - inside), jnp.where(width > 0, 2 * width, 1))
        return flat.clip(inside - jnp.sign(x - inside) * jnp.minimum(excess, 2 * width - excess))

    return jax.vmap(fold)(vertices)


def _best_first(vertices: Array, values: Array) -> tuple[Array, Array]:
    order = jnp.argsort(values, stable=True)
    return vertices[order], values[order]
