"""One backward pass for many outputs at once.

It does what `jax.vmap` would do to the pass, an operation at a time. But where an operation gives
an array of subjects by periods, `vmap` would hold one for each output, and this holds `Products`.
So the outputs share all the work on those arrays, and differ only in matrix products.

Two things are assumed: that an operation which is not named here treats each subject's period
alone, and that an axis with as many entries as there are subjects is theirs. Where either is false
the result is wrong, so the caller must check it against one ordinary pass.

So a model must keep subjects and periods as the last two axes of its arrays, without flattening
them or looping over them. It may take one running total over the periods between a coefficient and
the next sum over subjects. A model that does otherwise has a slow curve, but not a wrong one.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.products import Axis, Linear, Products


class Stacked(NamedTuple):
    """A small array for each output."""

    values: Array


def jointly(pull: Linear, outputs: Array, subjects: int) -> Array:
    """`jax.vmap(pull)(outputs)`, for a function whose arrays have subjects, then periods, last."""
    (result,) = _run(jax.make_jaxpr(pull)(outputs[0]), [Stacked(outputs)], subjects)
    if isinstance(result, Stacked):
        return result.values
    return jnp.broadcast_to(result, (len(outputs), *result.shape))


def _run(program: Any, arguments: Sequence[Any], subjects: int) -> list[Any]:
    """Values are `Stacked`, `Products`, or plain arrays that are the same for every output."""
    code = program.jaxpr
    values = dict(zip([*code.constvars, *code.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in code.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _run(equation.params["jaxpr"], inputs, subjects)
        else:
            positions = range(len(equation.outvars))
            results = [_Operation(equation, inputs, i, subjects).result() for i in positions]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, code.outvars))


@dataclasses.dataclass(frozen=True)
class _Operation:
    """One result of one step of the pass. It is linear in the inputs that differ by output."""

    equation: JaxprEqn
    inputs: list[Any]
    position: int  # among the step's results
    subjects: int

    def result(self) -> Any:
        varying = [i for i, x in enumerate(self.inputs) if isinstance(x, Stacked | Products)]
        if 0 in self._shape:
            return jnp.zeros(self._shape)
        if not varying:
            return self._applied(self.inputs)
        if len(self._shape) > 1 and self._shape[-2] == self.subjects and self._shape[-1] > 1:
            return Products.sum_of(map(self._products, varying))
        return Stacked(functools.reduce(jnp.add, map(self._values, varying)))

    def _products(self, i: int) -> Products:
        """The part of the result that comes from input `i`, if it is by subject and period."""
        given, function, options = self.inputs[i], self._of_input(i), self.equation.params
        if isinstance(given, Stacked):
            kept = self._kept_axis(given.values.shape[1:], self._shape)
            return Products.spread_from(given.values, function, *kept)
        if self._name == "cumsum" and options["axis"] == len(self._shape) - 1:
            return given.running_total(reverse=options["reverse"])
        if (offset := self._offset) or self._shape_of(i)[-1] != self._shape[-1]:
            return given.shifted(function, offset)
        return given.row_by_row(function)

    def _values(self, i: int) -> Array:
        """The same for a result that is not by both subject and period."""
        given, function = self.inputs[i], self._of_input(i)
        if isinstance(given, Stacked):
            return jax.vmap(function)(given.values)
        kept = self._kept_axis(self._shape, self._shape_of(i))
        return given.summed(function, self._shape, *kept)

    def _kept_axis(self, small: tuple[int, ...], large: tuple[int, ...]) -> tuple[Axis, int]:
        """For a step between a `large` array, by subject and period, and a `small` one.

        It says which of those two axes the small one has too, and how long that axis is.
        """
        if self._name == "dot_general":  # with a design's columns, so the small one is by column
            return "", 1
        options, last, has_periods = self.equation.params, len(large) - 1, small[-1:] == large[-1:]
        if self._name == "broadcast_in_dim":
            has_periods &= last in options["broadcast_dimensions"]
        elif self._name == "reduce_sum":
            has_periods &= last not in options["axes"]
        if has_periods:
            return "t", large[-1]
        return ("i", self.subjects) if self.subjects in small[-2:] else ("", 1)

    @property
    def _offset(self) -> int:
        """The period of the input that becomes the first of the result."""
        options = self.equation.params
        if self._name == "pad":
            return -int(options["padding_config"][-1][0])
        if self._name == "slice":
            return int(options["start_indices"][-1])
        if self._name == "split" and options["axis"] == len(self._shape) - 1:
            return int(sum(options["sizes"][: self.position]))
        return 0

    @property
    def _name(self) -> str:
        return self.equation.primitive.name

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.equation.outvars[self.position].aval.shape  # type: ignore[attr-defined]

    def _shape_of(self, i: int) -> tuple[int, ...]:
        return self.equation.invars[i].aval.shape  # type: ignore[attr-defined]

    def _of_input(self, i: int) -> Linear:
        """The result as a function of one input, with 0 for the others that vary."""

        def function(value: Array) -> Array:
            inputs = [
                jnp.zeros(self._shape_of(j)) if j != i and isinstance(x, Stacked | Products) else x
                for j, x in enumerate(self.inputs)
            ]
            return self._applied([*inputs[:i], value, *inputs[i + 1 :]])

        return function

    def _applied(self, inputs: list[Any]) -> Array:
        primitive = self.equation.primitive
        results = primitive.bind(*inputs, **self.equation.params)
        return results[self.position] if primitive.multiple_results else results
