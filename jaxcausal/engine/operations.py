"""A traced program as a flat list of operations, and how each one treats a long axis.

The long axis is that of the subjects, or of rows laid end to end. Nothing here trusts that: an
operation is split only if its own rule shows that the parts give the whole.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, Primitive

from jaxcausal.engine.arrays import Array

LONG = 1024  # an axis is long from here, if it is a multiple of `LEAST_BLOCK`, as padding makes it
LEAST_BLOCK = 128

# Each with the option that has what it calls. No derivative is taken afterwards.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# Those that take so little time that it is faster to repeat them than to store their results.
CHEAP = {
    *("abs", "add", "add_any", "and", "broadcast_in_dim", "convert_element_type", "copy", "eq"),
    *(
        "concatenate",
        "ge",
        "gt",
        "iota",
        "is_finite",
        "le",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
    ),
    *("reshape", "select_n", "slice", "squeeze", "sub", "xor"),
}
ENTRY_BY_ENTRY = (
    CHEAP - {"broadcast_in_dim", "concatenate", "iota", "reshape", "slice", "squeeze"}
) | {
    *("clamp", "digamma", "div", "erf", "erfc", "exp", "expm1", "floor", "integer_pow", "lgamma"),
    *("log", "log1p", "logistic", "pow", "rsqrt", "sign", "sqrt", "square", "tanh"),
}
# Those that leave an axis as it is, unless they remove it.
ALONG_OTHER_AXES = {"argmax", "argmin", "broadcast_in_dim", "squeeze", "transpose", "unstack"}
Combine = Callable[[Array, Array], Array]
RUNNING = {"cumsum": (jnp.add, 0), "cumprod": (jnp.multiply, 1)}  # with the value before the first
REDUCTIONS: dict[str, Combine] = {
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.bitwise_or,
    "reduce_and": jnp.bitwise_and,
}


@dataclasses.dataclass(eq=False)
class Value:
    """An array of the program: the result of an operation, or one that is given."""

    shape: tuple[int, ...]
    dtype: Any
    origin: Operation | Array

    @classmethod
    def of(cls, array: Array) -> Value:
        kind = jax.typeof(array)
        return cls(kind.shape, kind.dtype, array)

    @property
    def is_given(self) -> bool:
        return not isinstance(self.origin, Operation)

    @property
    def source(self) -> Operation:
        assert isinstance(self.origin, Operation)
        return self.origin

    @functools.cached_property
    def long_axes(self) -> list[int]:
        return [i for i, n in enumerate(self.shape) if n >= LONG and n % LEAST_BLOCK == 0]

    @property
    def axis(self) -> int:
        return self.long_axes[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Operation:
    primitive: Primitive
    options: dict[str, Any]
    inputs: list[Value]
    results: list[Value] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.primitive.name

    @functools.cached_property
    def length(self) -> int | None:
        """Of the long axis along which it can be split, if there is one."""
        long = [x for x in (*self.inputs, *self.results) if x.long_axes]
        lengths = {x.shape[x.axis] for x in long}
        if len(lengths) != 1 or any(len(x.long_axes) > 1 for x in long):
            return None
        return lengths.pop() if self.combine or self._keeps_blocks_apart() else None

    @functools.cached_property
    def combine(self) -> Combine | None:
        """If it totals over the long axis: how the totals of two blocks give that of both."""
        if any(x.long_axes for x in self.results) or not all(x.long_axes for x in self.inputs):
            return None
        if self.name == "dot_general":
            summed = zip(*self.options["dimension_numbers"][0], strict=True)
            return jnp.add if tuple(x.axis for x in self.inputs) in summed else None
        return REDUCTIONS.get(self.name)

    @property
    def size(self) -> int:
        """Of its largest array."""
        return max(x.size for x in (*self.inputs, *self.results))

    @property
    def is_by_block(self) -> bool:
        """Whether each block of its results comes from the same block of its inputs."""
        return self.length is not None and self.combine is None

    @property
    def head(self) -> int | None:
        """If it takes the first entries along a long axis: their number."""
        if self.name != "slice" or self.length or len((given := self.inputs[0]).long_axes) != 1:
            return None
        return int(self.options["limit_indices"][given.axis]) or None

    def _keeps_blocks_apart(self) -> bool:
        if not all(x.long_axes for x in self.results):
            return False
        name, options, result = self.name, self.options, self.results[0]
        given = [x for x in self.inputs if x.long_axes]
        if name in RUNNING:
            return bool(options["axis"] != result.axis)
        if name == "iota":
            return bool(options["dimension"] != result.axis)
        if name == "pad":
            return tuple(options["padding_config"][result.axis]) == (0, 0, 0)
        if name == "reshape":
            before = {math.prod(x.shape[: x.axis]) for x in (*given, result)}
            return bool(given) and len(before) == 1 and options["dimensions"] is None
        if name in ("slice", "dynamic_slice", "split"):  # not if the long axis is cut from a longer
            return all(x.long_axes == self.inputs[0].long_axes for x in self.results)
        if name in ("concatenate", "stack"):
            return len(given) == len(self.inputs)
        if name == "dot_general":
            paired = zip(*options["dimension_numbers"][1], strict=True)
            return len(given) == 1 or tuple(x.axis for x in given) in paired
        return name in ENTRY_BY_ENTRY | ALONG_OTHER_AXES or name in REDUCTIONS

    def __call__(self, inputs: Sequence[Array], **changes: Any) -> list[Array]:
        """Apply it, with these changes to its options."""
        options = self.primitive.get_bind_params(self.options | changes)
        results = self.primitive.bind(*inputs, **options)
        return results if self.primitive.multiple_results else [results]


def flattened(
    program: ClosedJaxpr, arguments: Sequence[Value], operations: list[Operation]
) -> list[Value]:
    """The program's results. Its operations, and those of what it calls, join `operations`."""
    code = program.jaxpr
    given = [*map(Value.of, program.consts), *arguments]
    values = dict(zip([*code.constvars, *code.invars], given, strict=True))

    def read(variable: Any) -> Value:
        return Value.of(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in code.eqns:
        inputs = list(map(read, equation.invars))
        if callee := CALLS.get(equation.primitive.name):
            results = flattened(equation.params[callee], inputs, operations)
        elif equation.primitive.name == "stop_gradient":
            results = inputs
        else:
            operation = Operation(equation.primitive, equation.params, inputs)
            kinds: list[Any] = [x.aval for x in equation.outvars]
            results = operation.results = [Value(x.shape, x.dtype, operation) for x in kinds]
            operations.append(operation)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, code.outvars))
