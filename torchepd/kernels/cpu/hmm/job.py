"""What every kernel starts from: its arguments, its memory, its rows and the model's arcs.

States lie along the lanes of a vector, in blocks of up to `LANES`. A model of one block gets a
kernel of its own, whose loops over states are written out and whose scores stay in registers. One
more kernel serves all larger models.
"""

import math
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchepd.kernels.llvm.code import (
    FLAG,
    INTEGER,
    POINTER,
    Array,
    Code,
    Index,
    Type,
    Value,
    Variable,
)

LANES = 8
# A kernel's argument is these as 64-bit integers. It takes every `every`th row from `first` on. A
# stride is 0 for what all rows share. Tensors are contiguous, and an absent one is at address 0.
COUNTS = ("first", "every", "rows", "frames", "states")
STRIDES = ("transitions_stride", "initial_stride", "final_stride")
INPUTS = ("emissions", "transitions", "initial", "final", "lengths", "direction")
OUTPUTS = ("totals", "by_frame", "by_arc")
FIELDS = (*COUNTS, *STRIDES, *INPUTS, *OUTPUTS)
pack = struct.Struct(f"{len(FIELDS)}Q").pack


class Row(NamedTuple):
    """`start` counts the frames of earlier rows."""

    number: Value
    start: Value
    length: Value


class Job:
    """One kernel being written.

    Args:
        precision: of the tensors, "float" or "double". The arithmetic is always double.
        few: the model's states, up to `LANES`; 0 for any greater number.
    """

    def __init__(self, precision: str, few: int) -> None:
        self.code = Code()
        self.precision, self.few = precision, few
        self.frames = self.count("frames")
        self.states: Index = few or self.count("states")
        self.lanes = max(1 << (few - 1).bit_length(), 2) if few else LANES
        self.blocks: Index = 1 if few else (self.states + (LANES - 1)) // LANES
        self.vector = Type("double", self.lanes)
        self._tensors = {name: self._field(name, POINTER) for name in INPUTS + OUTPUTS}
        self._broken = Variable(self.code.value(0, Type("i64", self.lanes)))
        self._next_row = Variable(self.count("first"))
        self._has_given_up = Variable(self.code.value(0, FLAG))

    def count(self, name: str) -> Value:
        return self._field(name, INTEGER)

    def tensor(self, name: str, kind: str = "") -> Array:
        return Array(self._tensors[name], Type(kind or self.precision))

    def has(self, name: str) -> Value:
        return ~self.count(name).equals(0)

    def constant(self, number: float) -> Value:
        return self.code.value(number, self.vector)

    def each_block(self) -> Iterator[Index]:
        return self.code.loop(0, self.blocks)

    def array(self, count: Index, kind: str = "double") -> Array:
        """Room for `count` vectors. Ask for it before the loop over `rows`."""
        if isinstance(count, int):
            return self.code.on_stack(Type(kind, self.lanes), count)
        return self.code.on_heap(Type(kind, self.lanes), count)

    def rows(self) -> Iterator[Row]:
        """Loop over this call's rows, empty ones too."""
        code = self.code
        with code.when(code.has_memory):
            every = self.count("every")
            for number in self.until_given_up(self.count("first"), self.count("rows"), every):
                length = Variable(self.frames)
                with code.when(self.has("lengths")):
                    given = self.tensor("lengths", "i64")[number].at_least(0)
                    length.value = given.at_most(self.frames)
                self._broken.value = 0
                yield Row(number, number * self.frames, length.value)
                self._next_row.value = self._has_given_up.value.pick(number, number + every)

    def give_up_if(self, flag: Value) -> None:
        """Leave this row and the later ones to another kernel."""
        self._has_given_up.value |= flag

    def until_given_up(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Value]:
        return self.code.rolled_loop(start, stop, step, unless=self._has_given_up)

    def greatest(self, of_block: Callable[[Index], Value], floor: float) -> Value:
        """The maximum over all blocks and lanes."""
        most = Variable(self.constant(floor))
        for block in self.each_block():
            most.value = of_block(block).at_least(most.value)
        return most.value.reduced(Value.at_least)

    def anywhere(self, of_block: Callable[[Index], Value]) -> Value:
        """Whether a flag is set in any block."""
        found = Variable(self.code.value(0, FLAG))
        for block in self.each_block():
            found.value |= of_block(block).any()
        return found.value

    def finished(self) -> Code:
        """The kernel returns the first row left undone, or -1 for lack of memory."""
        return self.code.finished(self.code.has_memory.pick(self._next_row.value, -1))

    def real_lanes(self, block: Index) -> Value:
        """Flags: the lanes of `block` that stand for a state."""
        return self.code.counting(self.lanes) < self.states - block * self.lanes

    def read(self, scores: Array, block: Index, others: float = -math.inf) -> Value:
        """One block of a tensor's `(states,)` scores, with `others` past the last state."""
        if not self.few:
            part = scores.at(block * LANES).by(LANES)
            return part.read_where(self.real_lanes(block), others).to("double")
        if self.few == 1:
            return self.real_lanes(0).pick(scores[0].to("double"), others)
        order = [min(lane, self.few) for lane in range(self.lanes)]
        return scores.by(self.few)[0].shuffled(order, others).to("double")

    def write(self, name: str, frame: Value, block: Index, vector: Value) -> None:
        """Set one block of a `(rows, frames, states)` tensor; `frame` counts over all rows."""
        part = self.tensor(name).at(frame * self.states + block * self.lanes)
        vector = vector.to(self.precision)
        if not self.few:
            part.by(LANES).write_where(self.real_lanes(block), vector)
        elif self.few == 1:
            part[0] = vector.reduced(lambda first, _: first)
        else:
            part.by(self.few)[0] = vector.shuffled(list(range(self.few)))

    def fill(self, array: Array, start: Index, stop: Index, number: Value | float) -> None:
        for index in self.code.rolled_loop(start, stop):
            array[index] = number

    def clear_padding(self, row: Row) -> None:
        """Zero `by_frame`, `(rows, frames, states)`, past the row's length."""
        own = self.tensor("by_frame").at(row.start * self.states)
        self.fill(own, row.length * self.states, self.frames * self.states, 0.0)

    def emissions(self, row: Row, frame: Index, block: Index) -> Value:
        scores = self.tensor("emissions").at((row.start + frame) * self.states)
        return self.watched(self.read(scores, block))

    def end_scores(self, name: str, row: Row, block: Index) -> Value:
        """The row's "initial" or "final" scores; zero if there are none."""
        found = Variable(self.real_lanes(block).pick(self.constant(0.0), -math.inf))
        with self.code.when(self.has(name)):
            scores = self.tensor(name).at(row.number * self.count(f"{name}_stride"))
            found.value = self.watched(self.read(scores, block))
        return found.value

    def watched(self, scores: Value) -> Value:
        """`scores`; NaN or +inf among them marks the row as `broken`."""
        marks = (scores < math.inf).pick(self.code.value(0, INTEGER), -1)
        self._broken.value = self._broken.value | marks
        return scores

    def broken(self) -> Value:
        return (self._broken.value < 0).any()

    def set_total(self, row: Row, total: Value) -> None:
        total = (row.length > 0).pick((~self.broken()).pick(total, math.nan), 0.0)
        self.tensor("totals")[row.number] = total.to(self.precision)

    def _field(self, name: str, type: Type) -> Value:
        return self.code.argument(FIELDS.index(name), type)
