"""Which programs the interpreter may take apart. The others are batched whole, by JAX."""

from typing import Any

from jax import lax
from jax.extend.core import Primitive, jaxprs_in_params, primitives

# JAX's own operations on arrays. Another library's may rely on what `vmap` leaves unbatched, as Equinox's do.
_OPERATIONS = {"random_clone", "random_unwrap", "random_wrap", "empty", "stack", "unstack"} | {
    value.name
    for module in (primitives, lax, lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}

ELEMENTWISE = frozenset(
    "add add_any and atan2 clamp div eq ge gt le lt max min mul ne nextafter or pow rem select_n shift_left "
    "shift_right_arithmetic shift_right_logical sub xor".split()
)


def is_any_replicate(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "any_replicate"


def is_known(equation: Any) -> bool:
    """Whether it is one of JAX's own pure operations, with Threefry keys if any."""
    if equation.primitive.name == "custom_vmap_call":
        return all(jaxpr.debug_info.func_name == "_any_across_vmap" for jaxpr in jaxprs_in_params(equation.params))
    return equation.primitive.name in _OPERATIONS and not equation.effects and _key_types(equation) <= {"key<fry>"}


def has_known_cost(equation: Any) -> bool:
    """Whether its shapes tell what it costs, and nobody can see that it ran."""
    name = equation.primitive.name
    return is_known(equation) and name != "while" and not hasattr(lax.linalg, f"{name}_p")


def mixes_replicates(equation: Any) -> bool:
    """Whether `vmap` would draw for the whole batch from its first key, so that a row would depend on its tile."""
    return equation.primitive.name == "rng_bit_generator" or bool(_key_types(equation) & {"key<rbg>", "key<urbg>"})


def _key_types(equation: Any) -> set[str]:
    dtypes = {getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)}
    return {name for name in map(str, dtypes) if name.startswith("key<")}
