"""The walk over a loss's program that keeps its weights factored for as long as a rule allows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.source_info_util import summarize

from jspsa._batching.jaxprs import bind, carried_operands, loop_dependence, nested, walk
from jspsa._batching.vocabulary import ELEMENTWISE, is_known
from jspsa._core import checks, trees
from jspsa._core.types import Array, Scalar, Tree
from jspsa.estimators._factored.products import multiply
from jspsa.estimators._factored.rearranging import REARRANGING
from jspsa.estimators._factored.value import Factored, long_axes, spanned

CALLS = {"jit", "remat2", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"}
PRODUCTS = {"dot_general", "conv_general_dilated"}


@dataclasses.dataclass
class Evaluator:
    """Calls a function on trees of `Factored` values.

    Attributes:
        on_dense: Is told of each weight that has to be built for every probe, with the reason.
        probe: The tracer that numbers the probes, if the function closes over it, as it does for its key.
    """

    on_dense: Callable[[Factored, str], None]
    probe: Array | None = None

    def call(self, function: Callable[..., Tree], *points: Tree) -> Tree:
        values, structure = trees.flatten(points)
        trace = jax.make_jaxpr(lambda *bases: function(*structure.unflatten(bases)), return_shape=True)
        program, shapes = trace(*(value.base for value in values))
        return trees.flatten(shapes)[1].unflatten(value.built().base for value in self._outputs(program, values))

    def _outputs(self, program: Any, inputs: Sequence[Factored]) -> list[Factored]:
        return self._walk(program, inputs)

    def _body(self, equation: Any, program: Any, inputs: Sequence[Factored], turn: Any = 0) -> list[Array]:
        """The outputs of a branch, or of one turn of a loop."""
        return self._built(equation, self._outputs(program, inputs), "returns it")

    def _walk(self, program: Any, inputs: Sequence[Factored]) -> list[Factored]:
        return walk(program, inputs, self._apply, lambda array: Factored(array, varies=array is self.probe))

    def _apply(self, equation: Any, inputs: list[Factored]) -> list[Factored]:
        outputs = self._by_rule(equation, inputs) if any(value.leaves for value in inputs) else None
        if outputs is not None:
            return outputs
        for value in inputs:
            if value.factors and not _costs_nothing(equation, value, inputs):
                self._note(value, equation, "needs every entry")
        varies = not all(value.is_shared for value in inputs)
        return [Factored(array, varies=varies) for array in bind(equation, *(v.built().base for v in inputs))]

    def _by_rule(self, equation: Any, inputs: list[Factored]) -> list[Factored] | None:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self._walk(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        if name in PRODUCTS:
            return self._product(equation, *inputs)
        if name in REARRANGING:
            outputs = REARRANGING[name](equation, *inputs)
            return outputs and [self._compact(equation, output, inputs) for output in outputs]
        if name == "cond" and "branches_platforms" not in params:
            return self._cond(equation, *inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        return self._while(equation, inputs) if name == "while" else None

    def _note(self, value: Factored, equation: Any, reason: str) -> None:
        self.on_dense(value, f"`{equation.primitive.name}` {reason}, at {summarize(equation.source_info)}")

    def _built(self, equation: Any, values: Sequence[Factored], reason: str) -> list[Array]:
        for value in values:
            if value.factors:
                self._note(value, equation, reason)
        return [value.built().base for value in values]

    def _compact(self, equation: Any, output: Factored, inputs: Sequence[Factored]) -> Factored:
        """`output`, built if one of its factors is as large as itself. For a mere row of a weight that is no loss."""
        if output.is_compact:
            return output
        if not any(value.factors and value.size <= output.size for value in inputs):
            return output.built()
        return Factored(self._built(equation, [output], "ties its axes together")[0], varies=True)

    def _product(self, equation: Any, *operands: Factored) -> list[Factored] | None:
        for value in operands:
            if value.leaves and not value.factors and len(long_axes(value.shape)) > 1:
                self._note(value, equation, "takes it for a matrix, but it was a vector")
        if not any(value.factors for value in operands):
            return None
        if all(value.factors for value in operands):
            smaller = min((0, 1), key=lambda side: operands[side].size)
            self._note(operands[smaller], equation, "multiplies it by another parameter")
            operands = tuple(value.built() if side == smaller else value for side, value in enumerate(operands))
        output = multiply(equation, *operands)
        return None if output is None else [Factored(output, varies=True)]

    def _cond(self, equation: Any, index: Factored, *inputs: Factored) -> list[Factored]:
        def branch(program: Any) -> Callable[[], list[Array]]:
            return lambda: self._body(equation, program, inputs)

        branches = list(map(branch, equation.params["branches"]))
        if index.varies and all(map(is_known, nested(equation))):
            # `vmap` too would run every branch, but on a copy of the weights for each probe.
            outputs = [lax.select_n(index.base, *cases) for cases in zip(*(run() for run in branches), strict=True)]
        else:
            outputs = lax.switch(index.base, branches)
        return [Factored(array, varies=True) for array in outputs]

    def _scan(self, equation: Any, inputs: list[Factored]) -> list[Factored]:
        body, carried = equation.params["jaxpr"], carried_operands(equation)
        marks = loop_dependence(body.jaxpr, [not value.is_shared for value in inputs], carried)[carried]
        scanned = inputs[carried.stop :]

        def layer(value: Factored, base: Array, rows: list[Array | None], shadow: Any) -> Factored:
            factors = [whole[0] if row is None else row for whole, row in zip(value.factors, rows, strict=True)]
            part = value.becomes(base, factors) if factors else Factored(base, (), value.leaves, value.varies, shadow)
            return part if part.is_compact else part.built()

        def advance(carry: list[Array], slices: tuple[Array, list[Any]]) -> tuple[list[Array], list[Array]]:
            layers = [layer(value, *parts) for value, parts in zip(scanned, slices[1], strict=True)]
            arrays = self._body(equation, body, [*inputs[: carried.start], *_plain(carry, marks), *layers], slices[0])
            return arrays[: len(marks)], arrays[len(marks) :]

        stacks = [(v.base, [f if 0 in spanned(f) else None for f in v.factors], v.shadow) for v in scanned]
        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        first, turns = self._built(equation, inputs[carried], "carries it"), jnp.arange(options["length"])
        carry, stacked = lax.scan(advance, first, (turns, stacks), **options)
        return [*_plain(carry, marks), *(Factored(array, varies=True) for array in stacked)]

    def _while(self, equation: Any, inputs: list[Factored]) -> list[Factored]:
        params = equation.params
        tested, fixed, body = params["cond_nconsts"], params["body_nconsts"], params["body_jaxpr"]
        carried = slice(fixed, None)
        marks = loop_dependence(body.jaxpr, [not value.is_shared for value in inputs[tested:]], carried)[carried]

        def going(carry: list[Array]) -> Array:
            return self._walk(params["cond_jaxpr"], [*inputs[:tested], *_plain(carry, marks)])[0].base

        def advance(carry: list[Array]) -> list[Array]:
            outputs = self._walk(body, [*inputs[tested : tested + fixed], *_plain(carry, marks)])
            arrays = self._built(equation, outputs, "carries it")
            if not params["cond_jaxpr"].out_avals[0].shape:
                return arrays
            # After a `vmap` there is a flag for each row, on the first axes, and a row that is done stands still.
            flags = going(carry)
            masks = [lax.broadcast_in_dim(flags, array.shape, range(flags.ndim)) for array in arrays]
            return list(map(lax.select, masks, arrays, carry))

        first = self._built(equation, inputs[tested + fixed :], "carries it")
        return [Factored(array, varies=True) for array in lax.while_loop(lambda c: jnp.any(going(c)), advance, first)]


def perturbed(params: Tree, direction: Tree, size: Scalar) -> Tree:
    """`params + size * direction` as a tree of `Factored`, where `direction` has a tuple of factors for each leaf."""

    def one(path: Any, leaf: Any, factors: tuple[Array, ...]) -> Factored:
        base, (first, *rest) = jnp.asarray(leaf, jnp.result_type(leaf)), factors
        value = Factored(base, (trees.scaled(size, first), *rest), frozenset([jax.tree_util.keystr(path)]))
        return value if value.is_compact else value.built()

    return jax.tree.map_with_path(one, params, direction)


def require_room(probes: int, value: Factored, reason: str) -> None:
    """An `on_dense` that refuses what cannot be held."""
    checks.fits_in_memory(
        f"Building params{min(value.leaves)} for each of {probes:,} probes, since {reason},",
        probes * value.size * 4,
        "Set `batch_size` or use fewer examples, or freeze that leaf with `mask`.",
    )


def _plain(arrays: Sequence[Array], marks: Sequence[bool]) -> list[Factored]:
    return [Factored(array, varies=mark) for array, mark in zip(arrays, marks, strict=True)]


def _costs_nothing(equation: Any, value: Factored, inputs: Sequence[Factored]) -> bool:
    """Whether the operation has as much work for each probe anyway, as when a table of positions meets activations."""
    if equation.primitive.name not in {*ELEMENTWISE, "concatenate"}:
        return False
    larger = equation.outvars[0].aval.size > value.size
    return larger or any(other.varies and not other.leaves and other.size >= value.size for other in inputs)
