"""The walk that probes a layer's outputs in place of its weights, and keeps the account of what it moved.

A value is followed for as long as it is linear in the parameters, given the activations: through a product, its bias,
a sum with another product. Where anything else first reads it, it is moved by c σ v, for signs v and its own size σ.
Its *shadow* is the same linear map of the parameters, with the activations held fixed. The *credit* is the sum of
v · shadow / σ over all such places, so its transpose hands a slope back to the weights. Nothing else is transposed.

A moved value has a *twin* with the opposite signs, which goes along through an activation. Where the two come out
equal, as in a unit that is off, the sign had no effect. Its credit is pure noise, and is cut down. It is not left
out, or a unit that noise has turned off would stay so.

The *head* is what is moved after the last product, as logits are. The rest of the loss costs little, so it is run again
with the signs of one group of the head flipped at a time. That tells each group's part of the slope.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Var

from jspsa._batching.jaxprs import bind, carried_operands, nested, walk
from jspsa._batching.vocabulary import ELEMENTWISE
from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array
from jspsa.estimators._factored.evaluator import CALLS, PRODUCTS, Evaluator
from jspsa.estimators._factored.rearranging import FLOATS, REARRANGING
from jspsa.estimators._factored.value import Factored, long_axes

SIDES, EXAMPLES = "jspsa sides", "jspsa examples"  # the axes of `vmap` under which the walk runs

_JOINS = {"add", "add_any", "concatenate", "stack"}
_ACTIVATIONS = {*ELEMENTWISE, *"abs ceil convert_element_type floor neg round sign".split()}
_MASKED = 1e8  # an entry beyond this masks a logit, and says nothing of a layer's size
_LEAST = 0.1  # the size of a vector that a function reads directly, such as a log-variance that starts from zero
_MINOR = 0.3  # the weight of what matters less, which leaves it a tenth of the variance


@dataclasses.dataclass
class _Place:
    """A value that was moved by `size` times the product of `signs`. `live` marks the entries that had an effect."""

    shadow: Array
    signs: list[Array]
    size: Array
    live: Any = True

    def credit(self) -> Array:
        total = trees.widen(self.shadow)
        if len(self.signs) == 1:
            return jnp.sum(total * jnp.where(self.live, self.signs[0], _MINOR * self.signs[0])) / self.size
        total = total.reshape([part.size for part in self.signs])
        for part in self.signs:
            total = jnp.tensordot(part.ravel().astype(total.dtype), total, 1, precision="highest")
        return total / self.size


@dataclasses.dataclass(kw_only=True)
class NodeEvaluator(Evaluator):
    """Calls a function on one side of one example's probe. A value with a shadow is a weight if it has `leaves`.

    Attributes:
        offset: c or -c.
        row: The number of the example.
        groups: How many the head has.
        flipped: The number of the one that is flipped, from 1; or 0 for none.
        widest: The size of the first layer's outputs, or 1 if that is more.
        credits: A function for each term of the credit, but for the `head`.
        products_ahead: How many of the programs that are being walked have a product still to come.
        moved: What each value has become.
        layers: The values that come from a product or a lookup.
    """

    offset: Array
    seed: Seed
    row: Array
    groups: int = 0
    flipped: Any = 0
    widest: Array | None = None
    head: list[_Place] = dataclasses.field(default_factory=list, init=False)
    products_ahead: int = dataclasses.field(default=0, init=False)
    credits: list[Any] = dataclasses.field(default_factory=list, init=False)
    moved: dict[Factored, Factored] = dataclasses.field(default_factory=dict, init=False)
    layers: set[Factored] = dataclasses.field(default_factory=set, init=False)
    twins: dict[Factored, tuple[Array, _Place]] = dataclasses.field(default_factory=dict, init=False)

    def credit(self) -> Array:
        """That of the flipped group, or with none, of all but the head."""
        rest, head = (
            sum((term().astype(self.offset.dtype) for term in terms), jnp.zeros_like(self.offset))
            for terms in (self.credits, [place.credit for place in self.head])
        )
        return jnp.where(self.flipped == 0, rest, head)

    def _outputs(self, program: Any, inputs: Sequence[Factored]) -> list[Factored]:
        return list(map(self._move, self._walk(program, inputs)))

    def _body(self, equation: Any, program: Any, inputs: Sequence[Factored], turn: Any = 0) -> list[Array]:
        seed = self.seed.fold(f"inside {len(self.credits) + len(self.head)}", turn)
        inner = dataclasses.replace(self, seed=seed, groups=0, flipped=0)
        return [*Evaluator._body(inner, equation, program, inputs), inner.credit()]

    def _walk(self, program: Any, inputs: Sequence[Factored]) -> list[Factored]:
        jaxpr = getattr(program, "jaxpr", program)
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        readers = collections.Counter(atom for atom in atoms if isinstance(atom, Var))
        last = next((e for e in reversed(jaxpr.eqns) if any(i.primitive.name in PRODUCTS for i in nested(e))), None)
        self.products_ahead += last is not None

        def settled(name: Any, value: Factored) -> Factored:
            """An activation with several readers is moved at once, so that all see one probe, and loses its twin."""
            if readers[name] > 1 and not value.leaves:
                self.twins.pop(value := self._move(value), None)
            return value

        def apply(equation: Any, operands: list[Factored]) -> list[Factored]:
            is_call = equation.primitive.name in CALLS  # whose own walk counts its products
            self.products_ahead -= equation is last and is_call
            outputs = self._apply(equation, operands)
            self.products_ahead -= equation is last and not is_call
            return list(map(settled, equation.outvars, outputs))

        return walk(program, list(map(settled, jaxpr.invars, inputs)), apply, Factored)

    def _apply(self, equation: Any, inputs: list[Factored]) -> list[Factored]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS and any(value.shadow is not None or value in self.twins for value in inputs):
            return self._walk(params.get("jaxpr", params.get("call_jaxpr")), inputs)
        if name == "scan" or (name == "cond" and "branches_platforms" not in params):
            inputs = [v if _enters(equation, place, v) else self._move(v) for place, v in enumerate(inputs)]
            if any(value.shadow is not None for value in inputs):
                *outputs, credit = self._scan(equation, inputs) if name == "scan" else self._cond(equation, *inputs)
                self.credits.append(credit.base.sum)
                return outputs
        kept = _followed(equation, inputs)
        joined = [value.base for value in inputs if value.shadow is None and name in _JOINS]
        inputs = [value if value in kept else self._move(value, joined) for value in inputs]
        if not kept:
            return self._activate(equation, inputs)
        outputs = _follow(equation, inputs)
        if name in (*PRODUCTS, "gather") or self.layers.intersection(kept):
            self.layers.update(outputs)
        return outputs

    def _activate(self, equation: Any, inputs: list[Factored]) -> list[Factored]:
        """An operation on values without shadows."""
        outputs = Evaluator(self.on_dense)._apply(equation, inputs)
        value = next((value for value in inputs if value in self.twins), None)
        if value and equation.primitive.name in _ACTIVATIONS and outputs[0].shape == value.shape:
            twin, place = self.twins.pop(value)
            [twin] = bind(equation, *(twin if other is value else other.built().base for other in inputs))
            place.live = lax.psum(jnp.int8(twin != outputs[0].base), SIDES) > 0
            self.twins[outputs[0]] = twin, place
        return outputs

    def _move(self, value: Factored, joined: Sequence[Array] = ()) -> Factored:
        """`value` under its probe: plain signs, or for a weight matrix, an outer product as in `low_rank`."""
        if value.shadow is None or value in self.moved:
            return self.moved.get(value, value)
        seed, shape = self.seed.fold("place", len(self.credits) + len(self.head)), value.shape
        axes = sorted(long_axes(shape))
        if value.leaves and len(axes) > 1 and value.size:
            parts = zip(axes, seed.sign_parts([shape[axis] for axis in axes], self.row), strict=True)
            signs = [jnp.expand_dims(part, [a for a in range(len(shape)) if a != axis]) for axis, part in parts]
        else:
            signs = [seed.signs(value.base, self.row)]
        place = _Place(value.shadow, signs, self._width(value, joined))
        if self.groups and not self.products_ahead and not value.leaves:
            entries = sum(other.shadow.size for other in self.head) + np.arange(value.size, dtype=np.int32)
            is_flipped = 1 + entries.reshape(shape) % self.groups == self.flipped
            place.signs, signs = [jnp.where(is_flipped, signs[0], 0)], [jnp.where(is_flipped, -signs[0], signs[0])]
            self.head.append(place)
        else:
            self.credits.append(place.credit)

        def probed(offset: Array) -> Factored:
            factors = [part[..., None] for part in (offset * place.size * signs[0], *signs[1:])]
            whole = dataclasses.replace(value, shadow=None).becomes(value.base, factors)
            return whole if whole.is_compact else whole.built()

        self.moved[value] = probed(self.offset)
        if not value.leaves:
            self.twins[self.moved[value]] = probed(-self.offset).base, place
        return self.moved[value]

    def _width(self, value: Factored, joined: Sequence[Array]) -> Array:
        """σ. All probes of an example share one slope, so a wide one is noise to all the others."""
        is_matrix = value.leaves and len(long_axes(value.shape)) > 1
        # A branch that starts from zero is probed at the size of what it joins.
        least: list[Any] = [_size(other, _MASKED) for other in joined] or [
            _LEAST * bool(value.leaves and not is_matrix)
        ]
        size = functools.reduce(jnp.maximum, least, _size(value.base))
        size = jnp.where(size > 0, size, 1)
        if value not in self.layers:
            return size if is_matrix else _MINOR * size  # a norm's scales have little to learn
        # Noise makes the later layers grow. If their probes grew too, the earlier ones could no longer correct it.
        self.widest = jnp.maximum(size, 1) if self.widest is None else self.widest
        return jnp.clip(self.widest, _LEAST * size, size)


def _followed(equation: Any, inputs: list[Factored]) -> list[Factored]:
    """The inputs whose shadows pass through the operation. The others are moved first."""
    name, shadowed = equation.primitive.name, [value for value in inputs if value.shadow is not None]
    if not shadowed or not equation.outvars or getattr(equation.outvars[0].aval, "dtype", None) not in FLOATS:
        return []
    if name in _JOINS or name == "sub":
        return shadowed if shadowed == inputs else []
    is_square = name in ("square", "mul") or (name == "integer_pow" and equation.params["y"] == 2)
    if is_square and shadowed == inputs and all(value.leaves for value in inputs):
        return shadowed  # so that a penalty on the weights is not built for each example
    if name not in REARRANGING and name not in PRODUCTS:
        return []
    candidates = [value for value in shadowed if inputs.count(value) == 1 and (name != "div" or value is inputs[0])]
    kept = sorted(candidates, key=lambda value: (bool(value.leaves), value.size))[-1:]
    # Long sequences and early convolutions have more outputs than weights, and then the weights are moved.
    may_grow = name not in (*PRODUCTS, "gather")
    return [value for value in kept if may_grow or equation.outvars[0].aval.size <= value.size]


def _follow(equation: Any, inputs: list[Factored]) -> list[Factored]:
    """The operation on the values, and on their shadows."""
    name, inputs = equation.primitive.name, [value.built() for value in inputs]
    operands = [_held(value) if value.shadow is None else value.shadow for value in inputs]
    shadows = operands if name == "stop_gradient" else bind(equation, *operands)
    is_weight = name in REARRANGING and all(v.is_shared if v.shadow is None else v.leaves for v in inputs)
    is_weight = is_weight or name == "dynamic_slice"  # a layer of a stack, picked by a loop's count
    leaves = frozenset[str]().union(*(value.leaves for value in inputs if is_weight))
    varies = not all(value.is_shared for value in inputs)
    bases = bind(equation, *(value.base for value in inputs))
    return [Factored(base, (), leaves, varies, shadow) for base, shadow in zip(bases, shadows, strict=True)]


def _enters(equation: Any, place: int, value: Factored) -> bool:
    """Whether a value goes into a branch or a loop with its shadow. A matrix that many turns share is moved once."""
    if not value.leaves or equation.primitive.name == "cond":
        return bool(value.leaves)
    carried, turns = carried_operands(equation), equation.params["length"]
    is_cheaper = len(long_axes(value.shape)) < 2 or turns <= math.sqrt(value.size)
    return place >= carried.stop or (place < carried.start and is_cheaper)


def _size(array: Array, limit: float = math.inf) -> Array:
    """The root mean square over the whole minibatch, without what failed."""
    array = jnp.abs(trees.widen(array))
    return jnp.sqrt(lax.pmean(jnp.sum(jnp.where(array < limit, array, 0) ** 2), (SIDES, EXAMPLES)) / max(array.size, 1))


def _held(value: Factored) -> Array:
    """An activation as the shadows see it: the mean of its two sides, which halves the work of the transpose."""
    if not value.varies or not jnp.issubdtype(jnp.result_type(value.base), jnp.floating):
        return value.base
    mean = lax.pmean(value.base, SIDES)
    return jnp.where(jnp.isfinite(mean), mean, 1)  # a failed example has a slope of zero, and must not spread NaN
