"""A `vmap` for the CPU: it can keep the replicates on the last axis of every value, and it unrolls Threefry and sums.

With five parameters on the last axis, a vector unit has nothing to fill its lanes with. `jax.vmap` moves the batch to
the front at most operations, so this walks the program itself. An operation with no rule here goes through
`jax.vmap` alone, and a program with anything outside the vocabulary goes through it whole.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jspsa._batching import jacobi
from jspsa._batching.jaxprs import bind, carried_operands, dependence, dependent_equations, loop_dependence, walk
from jspsa._batching.reductions import folded, multiplied_out
from jspsa._batching.threefry import apart, joined, unrolled
from jspsa._batching.vocabulary import ELEMENTWISE, is_any_replicate, is_known, mixes_replicates
from jspsa._core.types import Array
from jspsa._core.xla import any_replicate, materialize


class Value(NamedTuple):
    array: Any
    batched: bool


class Interpreter(NamedTuple):
    """Runs a traced program on `size` replicates, which lie on `axis` (0 or -1) of each batched value."""

    size: int
    axis: int

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        """The outputs of a closed jaxpr. One is batched only if `dependence` marks it."""
        marks = [value.batched for value in arguments]
        equations = dependent_equations(program.jaxpr, marks)
        if all(map(is_known, equations)) and not any(map(mixes_replicates, equations)):
            return self._walk(program, arguments)

        def one(own: list[Array]) -> list[Array]:
            rows = iter(own)
            return jaxpr_as_fun(program)(*(next(rows) if value.batched else value.array for value in arguments))

        stacked = [jnp.moveaxis(value.array, self.axis, 0) for value in arguments if value.batched]
        if any(map(mixes_replicates, equations)):
            outputs = lax.scan(lambda _, own: (None, one(own)), None, stacked, self.size)[1]
        else:
            outputs = jax.vmap(one, axis_size=self.size)(stacked)
        pairs = zip(outputs, dependence(program.jaxpr, marks), strict=True)
        return [Value(jnp.moveaxis(array, 0, self.axis) if mark else array[0], mark) for array, mark in pairs]

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """`value` with the replicates' axis, broadcast to `shape` for each replicate."""
        rank = jnp.ndim(value.array) - value.batched
        shape = jnp.shape(value.array) if shape is None and not value.batched else shape
        if shape is None:
            return value.array
        if self.axis == 0:
            return lax.broadcast_in_dim(value.array, (self.size, *shape), range(not value.batched, rank + 1))
        return lax.broadcast_in_dim(
            value.array, (*shape, self.size), [*range(rank), len(shape)][: rank + value.batched]
        )

    def _walk(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        return walk(program, arguments, self._apply, lambda array: Value(array, False))

    def _apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name, params, arrays = equation.primitive.name, equation.params, [value.array for value in inputs]

        if not any(value.batched for value in inputs):
            return [Value(output, False) for output in bind(equation, *arrays)]
        if is_any_replicate(equation):
            return [Value(any_replicate(jnp.any(arrays[0])), False)]
        if name == "jit":
            if params["name"] == "absolute_eigensystem" and self.axis == -1 and len(arrays[0]) <= jacobi.LARGEST:
                return [Value(output, True) for output in jacobi.eigensystems(*arrays)]
            return self._walk(params["jaxpr"], inputs)
        if faster := self._rewritten(equation, inputs):
            shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
            return self._walk(jax.make_jaxpr(faster)(*shapes), inputs)

        if name == "scan":
            return self._scan(equation, inputs)
        if name == "cond" and not inputs[0].batched and "branches_platforms" not in params:
            outputs = lax.switch(
                arrays[0], [self._branch(branch, inputs[1:]) for branch in params["branches"]], *arrays[1:]
            )
        elif self.axis == -1 and (output := self._keeping_last(equation, inputs)) is not None:
            outputs = [output]
        else:
            if name == "dot_general" and self.axis == -1:  # fused with its change of shape, an operand fills no vectors
                arrays = [materialize(value.array) if value.batched else value.array for value in inputs]
            axes = [self.axis if value.batched else None for value in inputs]
            outputs = jax.vmap(functools.partial(bind, equation), in_axes=axes, out_axes=self.axis)(*arrays)
        return [Value(output, True) for output in outputs]

    def _rewritten(self, equation: Any, inputs: list[Value]) -> Callable[..., Array] | None:
        """The same computation from other operations, where those are faster."""
        if self.axis == 0:
            return unrolled(equation)
        return unrolled(equation) or folded(equation) or multiplied_out(equation, [value.batched for value in inputs])

    def _branch(self, program: Any, inputs: list[Value]) -> Callable[..., list[Array]]:
        def run(*arrays: Array) -> list[Array]:
            arguments = [Value(array, value.batched) for array, value in zip(arrays, inputs, strict=True)]
            return list(map(self.spread, self._walk(program, arguments)))

        return run

    def _scan(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """A simulator's time loop, so that what is inside it gains too."""
        params, body = equation.params, equation.params["jaxpr"]
        carried = carried_operands(equation)
        unscanned, carries = carried.stop, carried.stop - carried.start
        marks = loop_dependence(body.jaxpr, [value.batched for value in inputs], carried)
        arrays = [self.spread(value) if mark else value.array for value, mark in zip(inputs, marks, strict=True)]

        def swap(array: Array, batched: bool = True) -> Array:  # between time first and replicates first
            return jnp.swapaxes(array, 0, 1) if batched and self.axis == 0 else array

        def advance(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            operands = map(joined, [*constants, *carry, *slices])
            outputs = self._walk(body, list(map(Value, operands, marks)))
            pairs = zip(outputs, marks[carried], strict=False)
            carry = [apart(self.spread(v) if mark else v.array) for v, mark in pairs]
            return carry, list(map(self.spread, outputs[carries:]))

        constants = list(map(apart, arrays[: carried.start]))
        scanned = list(map(swap, arrays[unscanned:], marks[unscanned:]))
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(advance, list(map(apart, arrays[carried])), list(map(apart, scanned)), **options)
        return [*map(Value, map(joined, carry), marks[carried]), *(Value(swap(array), True) for array in stacked)]

    def _keeping_last(self, equation: Any, inputs: list[Value]) -> Array | None:
        """The operations for which `vmap` would move the replicates to the front."""
        name, params, first = equation.primitive.name, equation.params, inputs[0].array
        shape: Any = equation.outvars[0].aval.shape if equation.outvars else ()
        if name in ELEMENTWISE:
            return bind(equation, *(self.spread(value, shape) for value in inputs))[0]
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(first, (*shape, self.size), (*params["broadcast_dimensions"], len(shape)))
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return lax.reshape(first, (*shape, self.size))
        if name == "transpose":
            return lax.transpose(first, (*params["permutation"], len(shape)))
        if name in ("concatenate", "stack"):
            return bind(equation, *map(self.spread, inputs))[0]
        # A key hides its words on a last axis of its own. Moving them one by one lets XLA cancel the two moves.
        if name == "random_wrap":
            return bind(equation, jnp.stack([first[..., word, :] for word in range(first.shape[-2])], axis=-1))[0]
        if name == "random_unwrap":
            return jnp.stack([bind(equation, first)[0][..., word] for word in range(shape[-1])], axis=-2)
        return None
