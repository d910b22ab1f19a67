"""The block that adds annealed noise to a step."""

from typing import Any

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.types import Array, Gain, Method, Tree
from jspsa._measuring import order
from jspsa._measuring.method import step_seed
from jspsa._measuring.recipe import recipe
from jspsa._transforms.gradient import CountState
from jspsa._transforms.reading import require_updates


@recipe
def inject_noise(q: Gain) -> Method:
    """Add slowly fading Gaussian noise to each step, so that it can leave a local minimum (Gelfand and Mitter, 1991).

        u ← u + q_k ω,   ω standard normal,   q_k² = q / (n log log n),   n = k + 3

    It measures nothing, and `update` needs only `key`. Put it after the step gain, on a true gradient or on any
    estimate; `global_spsa` is this block on SPSA. The offset in n keeps log log n positive.

    Args:
        q: The scale of the variance, or an Optax schedule of the variance itself. The first variance is 3.5 q.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa, optax
        >>> opt = optax.chain(jspsa.robbins_monro(a=0.5), jspsa.inject_noise(q=0.01))
        >>> x = jnp.array([1.0, 2.0])
        >>> updates, _ = opt.update(jax.grad(lambda x: x @ x)(x), opt.init(x), x, key=jax.random.key(0))
        >>> updates.round().tolist()
        [-1.0, -2.0]
    """
    if not callable(q):
        checks.non_negative("q", q)

    def variance(count: Array) -> Array:
        n = count.astype(jnp.result_type(float)) + 3
        return q(count) if callable(q) else q / (n * jnp.log(jnp.log(n)))

    def update(
        updates: Tree, state: CountState, params: Tree = None, *, key: Any = None, **extras: Any
    ) -> tuple[Tree, CountState]:
        require_updates("inject_noise", updates)
        seed = step_seed(key, "inject_noise", state.count, extras.get("value_fn"))
        noise = trees.unravel(seed.normals(trees.size(updates)), updates)
        return trees.cast_like(trees.add(updates, noise, jnp.sqrt(variance(state.count))), updates), state.advance()

    return order.block("inject_noise", order.Role(), optax.GradientTransformationExtraArgs(CountState.start, update))
