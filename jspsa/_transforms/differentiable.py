"""A function whose derivative is measured, so that it can sit inside backpropagation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import as_key
from jspsa._core.types import Array, Tree
from jspsa._losses.callback import Callback
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import Signature, is_seeded
from jspsa._transforms.gradient import grad
from jspsa.estimators import Estimator


def differentiable(
    function: Callable[..., Tree],
    c: float,
    estimator: Estimator | None = None,
    *,
    paired: bool = False,
    returns: Tree = None,
) -> Callable[..., Tree]:
    """Give one hard piece of a model, such as a metric, a quantizer or a simulator, a derivative from probes.

    It returns `f(x, *, key, **extras)`, whose value is `function(x)`, a pytree of any shape. Under `jax.grad` the
    product of the incoming cotangent with `function` is measured around `x`, as `grad` would measure a loss. Its noise
    grows with the size of `x`, so wrap the smallest piece that you can, and `vmap` over rows that are independent.
    Give it a fresh key at each step. Extras are not differentiated, and there is no forward mode.

    Args:
        function: A JAX function or a `blackbox`. It gets a key, and the extras that it names, as a loss does.
        c: The size of a perturbation of `x`. For a function that moves in steps it must span some.
        estimator: One of `jspsa.estimators`; `simultaneous()` by default.
        paired: Give both sides of a probe the same key (common random numbers).
        returns: For a `blackbox`, arrays shaped like what it returns, which JAX has to know beforehand. Without it
            the black box is called once more for each shape of `x`, with ones for what is being traced.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> rounded = jspsa.differentiable(jnp.round, c=0.5)
        >>> value, slope = jax.value_and_grad(lambda x: rounded(x, key=jax.random.key(0)) ** 2)(2.8)
        >>> float(value), float(slope)
        (9.0, 6.0)
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of one pytree, not {function!r}.")
    grad(function, c, estimator, paired=paired)  # which checks the arguments
    if paired and not is_seeded(function, 1):
        raise ValueError("`paired=True` needs a `function` that takes a `key` (`seed` or `rng` in a `blackbox`).")
    if isinstance(function, HostFunction):
        call: Any = Callback(function, returns)
    elif returns is None:
        call = functools.partial(_traced, function)
    else:
        raise ValueError("`returns` is only for a `blackbox`: JAX knows the shapes of its own functions. Leave it out.")

    def wrapped(x: Tree, *, key: Array, **extras: Any) -> Tree:
        arrays, with_arrays = trees.split(extras, jax.tree.map(lambda leaf: isinstance(leaf, jax.Array), extras))

        def plain(x: Tree, key: Array, arrays: Tree) -> Tree:
            return call(x, key, with_arrays(arrays))

        def forward(*primals: Any) -> tuple[Tree, Tree]:
            for path, _ in filter(lambda entry: entry[1].perturbed, jax.tree.leaves_with_path(primals[2])):
                raise TypeError(
                    f"The extra `{path[0].key}` is being differentiated. Put it in `x`, or stop its gradient."
                )
            given = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
            value = plain(*given)
            return value, (*given, value)

        def backward(saved: Tree, cotangent: Tree) -> Tree:
            x, key, arrays, value = saved

            def product(x: Tree, key: Array) -> Array:
                parts = zip(*map(jax.tree.leaves, (cotangent, plain(x, key, arrays), value)), strict=True)
                # Less the value, whose size would cost digits. An output that nothing reads may be NaN.
                terms = [
                    jnp.where(weight == 0, 0, weight * trees.add(probed, trees.finite_or_zero(centre), -1.0))
                    for weight, probed, centre in parts
                    if not isinstance(weight, jax.custom_derivatives.SymbolicZero) and _is_float(probed)
                ]
                return jnp.asarray(sum(map(jnp.sum, terms)), float)

            free = jax.tree.map(_is_float, x)
            found = grad(product, c, estimator, paired=paired, mask=free)(x, key=key)
            return trees.split(found, free)[0], None, None

        measured = jax.custom_vjp(plain)
        measured.defvjp(forward, backward, symbolic_zeros=True)
        return measured(x, as_key(key), arrays)

    return wrapped


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _traced(function: Callable[..., Tree], x: Tree, key: Array, extras: dict[str, Any]) -> Tree:
    try:
        return function(x, **Signature.of(function, 1).pick({**extras, "key": key}, "Pass it by name, as an extra."))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError("JAX cannot trace `function`. Wrap it as `jspsa.blackbox(function)`.") from error
