"""Writes a function in LLVM's assembly language, from Python that reads like that function.

Running a kernel's Python does no arithmetic: each operator on a `Value` appends an instruction,
and the body of a `Code.loop` or `Code.when` runs once, between the branches that enclose it.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchepd.kernels.llvm import compiler

BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4, "i16": 2, "i8": 1}


class Type(NamedTuple):
    """A scalar, or a vector of `lanes` of them."""

    kind: str
    lanes: int = 1

    def __str__(self) -> str:
        return self.kind if self.lanes == 1 else f"<{self.lanes} x {self.kind}>"

    @property
    def is_real(self) -> bool:
        return self.kind in ("double", "float")

    @property
    def size(self) -> int:
        """In bytes."""
        return self.lanes * BYTES[self.kind]

    @property
    def suffix(self) -> str:
        """As the names of LLVM's intrinsic functions spell it."""
        scalar = {"double": "f64", "float": "f32"}.get(self.kind, self.kind)
        return scalar if self.lanes == 1 else f"v{self.lanes}{scalar}"


INTEGER, REAL, FLAG, POINTER = Type("i64"), Type("double"), Type("i1"), Type("ptr")
FLOAT = Type("float")


def _operator(on_integers: str, on_reals: str = "") -> Callable[[Value, Operand], Value]:
    def apply(left: Value, right: Operand) -> Value:
        left, right = left.alike(right)
        name = on_reals if left.type.is_real else on_integers
        result = Type("i1", left.type.lanes) if "cmp" in name else left.type
        return left.code.emit(result, f"{name} {left}, {right.name}")

    return apply


class Value:
    """What an instruction gives. Numbers and scalars that meet a vector are spread over it."""

    def __init__(self, code: Code, type: Type, name: str) -> None:
        self.code, self.type, self.name = code, type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("not known until the kernel runs: use Code.when or Value.pick")

    __add__ = __radd__ = _operator("add", "fadd contract")
    __mul__ = __rmul__ = _operator("mul", "fmul contract")
    __sub__ = _operator("sub", "fsub")
    __truediv__ = __floordiv__ = _operator("sdiv", "fdiv")
    __lt__ = _operator("icmp slt", "fcmp olt")
    __gt__ = _operator("icmp sgt", "fcmp ogt")
    equals = _operator("icmp eq", "fcmp oeq")
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")

    def __neg__(self) -> Value:
        return self * -1

    def __rsub__(self, number: float) -> Value:
        return self.code.value(number, self.type) - self

    def __invert__(self) -> Value:
        return self ^ 1

    def alike(self, other: Operand) -> tuple[Value, Value]:
        """Both as one type."""
        lanes = max(self.type.lanes, other.type.lanes if isinstance(other, Value) else 1)
        shared = Type(self.type.kind, lanes)
        return self.code.value(self, shared), self.code.value(other, shared)

    def pick(self, yes: Value, no: Operand) -> Value:
        """`yes` where this flag is set, else `no`."""
        yes, no = self.code.value(yes, Type(yes.type.kind, self.type.lanes)).alike(no)
        return self.code.emit(yes.type, f"select {self}, {yes}, {no}")

    def at_least(self, floor: Operand) -> Value:
        """The greater of the two; `floor` in place of NaN."""
        return (self > floor).pick(self, floor)

    def at_most(self, ceiling: Operand) -> Value:
        """The lesser of the two; `ceiling` in place of NaN."""
        return (self < ceiling).pick(self, ceiling)

    def to(self, kind: str) -> Value:
        """The same number as another real type, or as another integer type."""
        if kind == self.type.kind:
            return self
        is_wider = BYTES[kind] > BYTES[self.type.kind]
        widen, narrow = ("fpext", "fptrunc") if self.type.is_real else ("zext", "trunc")
        result = Type(kind, self.type.lanes)
        return self.code.emit(result, f"{widen if is_wider else narrow} {self} to {result}")

    def view(self, kind: str) -> Value:
        """The same bits as another type."""
        result = Type(kind, self.type.lanes)
        return self.code.emit(result, f"bitcast {self} to {result}")

    def through(self, function: str) -> Value:
        """One of LLVM's elementwise functions, such as "log"."""
        return self.code.call(self.type, f"llvm.{function}.{self.type.suffix}", self)

    def shuffled(self, order: list[int], second: Operand = 0) -> Value:
        """The lanes in `order`, where those of `second` are numbered after this one's."""
        lanes = ", ".join(f"i32 {lane}" for lane in order)
        both = f"{self}, {self.code.value(second, self.type)}"
        result = Type(self.type.kind, len(order))
        return self.code.emit(result, f"shufflevector {both}, <{len(order)} x i32> <{lanes}>")

    def reduced(self, combine: Callable[[Value, Value], Value]) -> Value:
        """A vector's lanes, a power of two, combined into a scalar."""
        vector, reach = self, self.type.lanes // 2
        while reach:
            swapped = vector.shuffled([lane ^ reach for lane in range(self.type.lanes)])
            vector, reach = combine(vector, swapped), reach // 2
        return self.code.emit(Type(self.type.kind), f"extractelement {vector}, i32 0")

    def any(self) -> Value:
        """Whether a vector of flags has one set."""
        return self.code.call(FLAG, f"llvm.vector.reduce.or.{self.type.suffix}", self)


Operand = Value | float
Index = Value | int


def transposed(rows: list[Value]) -> list[Value]:
    """A square matrix's columns. Its side is a power of two."""
    side, half = len(rows), len(rows) // 2
    zips = [[n + other for n in range(at, at + half) for other in (0, side)] for at in (0, half)]
    for _ in range(side.bit_length() - 1):
        rows = [rows[n].shuffled(order, rows[n + half]) for n in range(half) for order in zips]
    return rows


class Array:
    """Scalars or vectors in memory."""

    def __init__(self, start: Value, type: Type) -> None:
        self.code, self.start, self.type = start.code, start, type

    def __getitem__(self, index: Index) -> Value:
        return self.code.emit(self.type, f"load {self.type}, {self.at(index).start}, align 1")

    def __setitem__(self, index: Index, value: Operand) -> None:
        value = self.code.value(value, self.type)
        self.code.write(f"store {value}, {self.at(index).start}, align 1")

    def at(self, index: Index) -> Array:
        """The array from `index` on."""
        item = f"[{self.type.lanes} x {self.type.kind}]"  # LLVM pads a vector to a power of two
        address = f"getelementptr {item}, {self.start}, {self.code.value(index, INTEGER)}"
        return Array(self.code.emit(POINTER, address), self.type)

    def by(self, lanes: int) -> Array:
        """The same memory as vectors of `lanes`."""
        return Array(self.start, Type(self.type.kind, lanes))

    def clear(self, count: Value) -> None:
        """Zero the first `count`."""
        zero, is_volatile = self.code.value(0, Type("i8")), self.code.value(0, FLAG)
        size = count * self.type.size
        self.code.call(Type("void"), "llvm.memset.p0.i64", self.start, zero, size, is_volatile)

    def copy(self, source: Array, count: Value) -> None:
        """Set the first `count` from an array that lies elsewhere."""
        operands = self.start, source.start, count * self.type.size, self.code.value(0, FLAG)
        self.code.call(Type("void"), "llvm.memcpy.p0.p0.i64", *operands)

    def read_where(self, mask: Value, others: float) -> Value:
        """The first vector, of which only the lanes in `mask` are touched."""
        name = f"llvm.masked.load.{self.type.suffix}.p0"
        aligned, fill = self.code.value(1, Type("i32")), self.code.value(others, self.type)
        return self.code.call(self.type, name, self.start, aligned, mask, fill)

    def write_where(self, mask: Value, vector: Value) -> None:
        """Set the lanes in `mask` of the first vector."""
        name, aligned = f"llvm.masked.store.{self.type.suffix}.p0", self.code.value(1, Type("i32"))
        self.code.call(Type("void"), name, vector, self.start, aligned, mask)


class Variable:
    """A value that loops and branches can change. LLVM keeps it in a register."""

    def __init__(self, first: Value) -> None:
        self._cell = first.code.on_stack(first.type, 1)
        self.value = first

    @property
    def value(self) -> Value:
        return self._cell[0]

    @value.setter
    def value(self, new: Operand) -> None:
        self._cell[0] = new


class Code:
    """The function `i64 kernel(ptr arguments)`, as it is being written.

    Attributes:
        has_memory: a flag, whether every `on_heap` so far has succeeded.
        kinds: of the arrays that it takes.
        text: a module that holds it, once it is `finished`.
    """

    def __init__(self) -> None:
        self.arguments = Value(self, POINTER, "%arguments")
        self._numbers = itertools.count()
        self._taken = itertools.count()
        self._declared: dict[str, str] = {}
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._allocations: list[Value] = []
        self.has_memory = self.value(1, FLAG)
        self.kinds: list[str] = []

    def write(self, line: str) -> None:
        self._lines.append(line)

    def emit(self, type: Type, instruction: str) -> Value:
        result = Value(self, type, f"%v{next(self._numbers)}")
        self.write(f"{result.name} = {instruction}")
        return result

    def value(self, operand: Operand, type: Type) -> Value:
        """A number as a constant of `type`, or a scalar spread over its lanes."""
        if not isinstance(operand, Value):
            if type.kind == "float":  # LLVM takes no constant that it would have to round
                [operand] = struct.unpack("f", struct.pack("f", operand))
            text = f"0x{struct.pack('>d', operand).hex()}" if type.is_real else str(int(operand))
            if type.lanes > 1:
                text = "<" + ", ".join([f"{type.kind} {text}"] * type.lanes) + ">"
            return Value(self, type, text)
        if operand.type.lanes >= type.lanes:
            return operand
        first = self.emit(type, f"insertelement {type} poison, {operand}, i32 0")
        return first.shuffled([0] * type.lanes)

    def counting(self, lanes: int) -> Value:
        """The vector 0, 1, 2..."""
        numbers = ", ".join(f"i64 {lane}" for lane in range(lanes))
        return Value(self, Type("i64", lanes), f"<{numbers}>")

    def call(self, result: Type, name: str, *operands: Value) -> Value:
        types = ", ".join(str(operand.type) for operand in operands)
        self._declared[name] = f"declare {result} @{name}({types})"
        instruction = f"call {result} @{name}({', '.join(map(str, operands))})"
        if result.kind != "void":
            return self.emit(result, instruction)
        self.write(instruction)
        return Value(self, result, "")

    def table(self, type: Type, numbers: Sequence[float]) -> Array:
        """Constants."""
        name, items = f"@t{next(self._numbers)}", (str(self.value(x, type)) for x in numbers)
        contents = f"[{len(numbers)} x {type}] [{', '.join(items)}]"
        self._declared[name] = f"{name} = private constant {contents}"
        return Array(Value(self, POINTER, name), type)

    def on_stack(self, type: Type, count: int) -> Array:
        start = Value(self, POINTER, f"%v{next(self._numbers)}")
        self._stack.append(f"{start.name} = alloca [{count} x {type}]")
        return Array(start, type)

    def on_heap(self, type: Type, count: Value) -> Array:
        """Memory until the function returns. Ask for it outside every loop and branch."""
        start = self.call(POINTER, compiler.ALLOCATE, count * type.size + 64)
        address = self.emit(INTEGER, f"ptrtoint {start} to i64")
        self._allocations.append(start)
        self.has_memory &= ~address.equals(0)
        on_a_cache_line = Array(start, Type("i8")).at(address * -1 & 63).start
        return Array(on_a_cache_line, type)

    def argument(self, index: int, type: Type) -> Value:
        """One of the 64-bit fields that `arguments` points to."""
        return Array(Array(self.arguments, INTEGER).at(index).start, type)[0]

    def integers(self, count: int) -> list[Value]:
        """The next fields, which this and `array` take in turn."""
        return [self.argument(next(self._taken), INTEGER) for _ in range(count)]

    def array(self, type: Type) -> Array:
        self.kinds.append(type.kind)
        return Array(self.argument(next(self._taken), POINTER), type)

    def loop(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Index]:
        """`range`, upwards. Between plain numbers the body is written out for each of them."""
        if isinstance(start, int) and isinstance(stop, int) and isinstance(step, int):
            yield from range(start, stop, step)
        else:
            yield from self.rolled_loop(start, stop, step)

    def rolled_loop(
        self, start: Index, stop: Index, step: Index = 1, unless: Variable | None = None
    ) -> Iterator[Value]:
        """`loop`, with the body written once. It ends early once the flag `unless` is set."""
        counter, test = Variable(self.value(start, INTEGER)), f"b{next(self._numbers)}"
        self.write(f"br label %{test}\n{test}:")
        index = counter.value
        goes_on = index < stop if unless is None else (index < stop) & ~unless.value
        with self.when(goes_on, then=test):
            yield index
            counter.value = index + step

    @contextmanager
    def when(self, flag: Value, then: str = "") -> Iterator[None]:
        """`if flag:`. After its body comes the label `then`, or else what follows."""
        body, after = f"b{next(self._numbers)}", f"b{next(self._numbers)}"
        self.write(f"br {flag}, label %{body}, label %{after}\n{body}:")
        yield
        self.write(f"br label %{then or after}\n{after}:")

    def finished(self, result: Value | None = None) -> Code:
        """End the function. By default it returns 0, or 1 if it lacked memory."""
        if result is None:
            result = self.has_memory.pick(self.value(0, INTEGER), 1)
        for start in self._allocations:
            self.call(Type("void"), compiler.RELEASE, start)
        opening = f"define i64 @{compiler.NAME}({self.arguments}) nounwind {{"
        body = [*self._stack, *self._lines, f"ret {result}"]
        self.text = "\n".join([*self._declared.values(), opening, *body, "}"])
        return self
