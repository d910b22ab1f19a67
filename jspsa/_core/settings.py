"""JAX's scoped settings, which hold on one thread alone unless they are carried over."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

_SCOPES: list[Any] = [scope for scope in vars(jax).values() if isinstance(scope, type(jax.enable_x64))]


def carrier() -> Callable[..., Any]:
    """A function `run(call, *args)`, which makes the call on any thread with the settings that this one has now."""
    settings = [(scope, scope.value) for scope in _SCOPES]
    eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()

    def run(call: Callable[..., Any], *args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for scope, value in settings:
                if scope.value != value:
                    stack.enter_context(scope(value))
            stack.enter_context(jax.disable_jit(eager))
            if mesh is not None:
                stack.enter_context(jax.set_mesh(mesh))
            return call(*args)

    return run
