"""Running a traced program on one block of subjects at a time.

Subjects are independent, so a model's work is by subject until it is totalled. Here all such work
is put off until a total needs it, and is then done in a *sweep*: a loop over blocks that are small
enough to stay in the cache. What a later sweep needs is computed again, which is faster than to
store it, so the only whole arrays are the program's arguments and results.

An operation that cannot be split gets whole arrays. So any program gives what it would without
this, apart from the order of its sums.

The rewriting follows differentiation, so it serves influence functions, curves and replicates
alike. It about doubles the time to compile, so a CPU uses it only for a large model, and a GPU only
where memory requires it. A fit that is spread over devices has no blocks. Nor has one on start-stop
rows, whose sums by subject and by time need whole arrays.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.one_block import on_block
from jaxcausal.engine.operations import CHEAP, Operation, Value, flattened

FEWEST_BLOCKS = 4  # a shorter sweep takes its arrays whole


def in_blocks(function: Callable[..., Any], cells: int) -> Callable[..., Any]:
    """The same function, which works on about so many `cells` at once. It has no derivative."""

    def blocked(*arguments: Any) -> Any:
        fresh = functools.partial(function)  # JAX keeps a trace for as long as its function lives
        program, shapes = jax.make_jaxpr(fresh, return_shape=True)(*arguments)
        results = _Schedule(cells, {}).run(program, map(Value.of, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return blocked


class _Schedule:
    """Of a program, or of the body of one of its loops. `whole` has the arrays made so far."""

    def __init__(self, cells: int, whole: dict[Value, Array]) -> None:
        self.cells, self.whole = cells, dict(whole)

    def run(self, program: ClosedJaxpr, arguments: Iterable[Value]) -> list[Array]:
        operations: list[Operation] = []
        results = flattened(program, list(arguments), operations)
        needed = set(_behind(results, self._is_whole))
        waiting = [x for x in operations if x in needed and not x.is_by_block]
        wanted = [x for each in waiting for x in self._wanted_whole(each)] + results
        while True:
            waiting = [x for x in waiting if not self._applied(x)]
            wanted = [x for x in wanted if not self._is_whole(x)]
            if not wanted and not waiting:
                return list(map(self._array, results))
            totals = [x.results[0] for x in waiting if x.length]
            ready = [x for x in dict.fromkeys(totals + wanted) if self._can_sweep(x)]
            later = [*wanted, *(x for each in waiting for x in each.inputs)]
            assert ready, "the program waits for itself"
            for length in dict.fromkeys(x.source.length or 0 for x in ready):
                self._sweep([x for x in ready if x.source.length == length], length, later)

    def _is_whole(self, value: Value) -> bool:
        return value.is_given or value in self.whole

    def _array(self, value: Value) -> Array:
        return value.origin if value.is_given else self.whole[value]

    def _put_off(self, values: Sequence[Value]) -> list[Operation]:
        """The operations by block that lead to these values, in order."""
        return _behind(values, lambda x: self._is_whole(x) or not x.source.is_by_block)

    def _awaits(self, values: Sequence[Value]) -> bool:
        """Whether they need a total, or some other whole array, that is not made yet."""
        read = [*values, *(x for each in self._put_off(values) for x in each.inputs)]
        return any(not (self._is_whole(x) or x.source.is_by_block) for x in read)

    def _can_sweep(self, value: Value) -> bool:
        return bool(value.source.length) and not self._awaits(value.source.inputs)

    def _wanted_whole(self, operation: Operation) -> list[Value]:
        """A loop repeats the cheap work on its constants, and is given the rest."""
        if operation.length or operation.head:
            return []
        constants, inputs = _constants(operation), operation.inputs

        def is_costly(value: Value) -> bool:
            if self._is_whole(value):
                return True
            return not value.source.is_by_block or value.source.name not in CHEAP

        repeated = _behind([inputs[i] for i in constants], is_costly)
        read = [*inputs, *(x for each in repeated for x in each.inputs)]
        return [x for i, x in enumerate(inputs) if i not in constants] + [*filter(is_costly, read)]

    def _applied(self, operation: Operation) -> bool:
        """Apply an operation that is not split, if it can be. False if it must still wait."""
        if operation.length:
            return operation.results[0] in self.whole
        if not all(map(self._is_whole, self._wanted_whole(operation))):
            return False
        if self._awaits(operation.inputs):
            return False
        loop = {"while": self._while, "scan": self._scan, "cond": self._cond}.get(operation.name)
        if size := operation.head:
            steps = self._put_off(operation.inputs)
            results = operation(self._on_block(operation.inputs, steps, 0, size))
        elif loop is None:
            results = operation(list(map(self._array, operation.inputs)))
        else:
            results = loop(operation.inputs, operation.options)
        self.whole.update(zip(operation.results, results, strict=True))
        return True

    def _inside(self, program: ClosedJaxpr, constants: list[Value], rest: Any) -> list[Array]:
        return _Schedule(self.cells, self.whole).run(program, [*constants, *map(Value.of, rest)])

    def _while(self, inputs: list[Value], options: dict[str, Any]) -> list[Array]:
        tests, both = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def goes_on(state: list[Array]) -> Array:
            return self._inside(options["cond_jaxpr"], inputs[:tests], state)[0]

        def step(state: list[Array]) -> list[Array]:
            moved = self._inside(options["body_jaxpr"], inputs[tests:both], state)
            if not options["cond_jaxpr"].out_avals[0].shape:
                return moved
            each = goes_on(state)  # under `vmap`, the members of a batch stop at different times
            pairs = zip(moved, state, strict=True)
            return [jnp.where(each.T, new.T, old.T).T for new, old in pairs]

        start = list(map(self._array, inputs[both:]))
        return jax.lax.while_loop(lambda state: goes_on(state).any(), step, start)

    def _scan(self, inputs: list[Value], options: dict[str, Any]) -> list[Array]:
        fixed, carried = _scan_inputs(options)

        def step(carry: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self._inside(options["jaxpr"], inputs[:fixed], [*carry, *own])
            return results[:carried], results[carried:]

        rest = list(map(self._array, inputs[fixed:]))
        carry, stacked = jax.lax.scan(
            step, rest[:carried], rest[carried:], options["length"], options["reverse"]
        )
        return [*carry, *stacked]

    def _cond(self, inputs: list[Value], options: dict[str, Any]) -> list[Array]:
        branches = [functools.partial(self._inside, x, inputs[1:], ()) for x in options["branches"]]
        return jax.lax.switch(self._array(inputs[0]), branches)

    def _sweep(self, values: list[Value], length: int, later: Sequence[Value]) -> None:
        """Make these values whole. So too any by subject that spares `later` ones the same work."""
        shared = {x for x in self._steps(values) if x.name not in CHEAP and x.size > length}
        for each in self._put_off(later):
            own = each.results[0]
            is_by_subject = own.size == each.length == length < each.size
            if is_by_subject and self._can_sweep(own) and shared.intersection(self._steps([own])):
                values = list(dict.fromkeys([*values, own]))
        steps = self._steps(values)
        block = _block(steps, length, self.cells)

        def add_block(i: Array, so_far: list[Array]) -> list[Array]:
            parts = zip(
                values, so_far, self._on_block(values, steps, i * block, block), strict=True
            )
            return [_joined(value, old, new, i, block) for value, old, new in parts]

        if block == length:
            found = self._on_block(values, steps, 0, length)
        else:
            empty = [jnp.full(x.shape, i, x.dtype) for i, x in enumerate(values)]  # or XLA copies
            found = jax.lax.fori_loop(0, length // block, add_block, empty)
        self.whole.update(zip(values, found, strict=True))

    def _steps(self, values: Sequence[Value]) -> list[Operation]:
        """The operations that a sweep for these values applies to each block."""
        return _behind(values, self._is_whole)

    def _on_block(
        self, values: Sequence[Value], steps: Sequence[Operation], first: Array, size: int
    ) -> list[Array]:
        """What the steps make of so many entries along the long axis, from the `first` on."""

        def load(value: Value) -> Array:
            whole = self._array(value)
            if not value.long_axes or size == value.shape[value.axis]:
                return whole
            return jax.lax.dynamic_slice_in_dim(
                whole, first, size, value.axis, allow_negative_indices=False
            )

        return on_block(values, steps, load, size)


def _joined(value: Value, so_far: Array, part: Array, i: Array, block: int) -> Array:
    if (combine := value.source.combine) is None:
        return jax.lax.dynamic_update_slice_in_dim(
            so_far, part, i * block, value.axis, allow_negative_indices=False
        )
    return jnp.where(i == 0, part, combine(so_far, part))


def _block(steps: Sequence[Operation], length: int, cells: int) -> int:
    """The power of 2 that gives the usual operation of a sweep about so many cells."""
    sizes = sorted(x.size for x in steps)
    wanted = max(1, cells * length // max(sizes[len(sizes) // 2], sizes[-1] // 8, 1))
    block = math.gcd(length, 1 << (wanted.bit_length() - 1))
    return block if length >= FEWEST_BLOCKS * wanted else length


def _constants(operation: Operation) -> range:
    """The positions of the inputs that are the same in every turn of a loop."""
    options = operation.options
    if operation.name == "while":
        return range(options["cond_nconsts"] + options["body_nconsts"])
    if operation.name == "cond":
        return range(1, len(operation.inputs))
    return range(_scan_inputs(options)[0] if operation.name == "scan" else 0)


def _scan_inputs(options: dict[str, Any]) -> tuple[int, int]:
    """How many are constant, and how many of those after them are carried."""
    if "num_consts" in options:  # JAX 0.10
        return options["num_consts"], options["num_carry"]
    constant, carried, _ = options["ft_in"].unpack()
    return len(list(constant)), len(list(carried))


def _behind(values: Sequence[Value], is_given: Callable[[Value], bool]) -> list[Operation]:
    """The operations that lead from given values to these, each after those that it reads."""
    found: dict[Operation, None] = {}
    entered: set[Operation] = set()
    stack = [(x.source, False) for x in values if not is_given(x)]
    while stack:
        operation, is_done = stack.pop()
        if is_done:
            found[operation] = None
        elif operation not in entered:
            entered.add(operation)
            stack.append((operation, True))
            stack += [(x.source, False) for x in operation.inputs if not is_given(x)]
    return list(found)
