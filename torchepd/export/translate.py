"""Python on whole numbers to ONNX, so that a file holds the very rules of `segments/track.py`.

The source is run by a small interpreter. What depends on no input is simply computed. What does is
a `Symbol`, whose use appends operators; an `if` on one becomes `If`, and every loop becomes `Loop`.

It knows assignments, `if`, `while`, `for`, a `return` that comes last, arithmetic and comparisons,
calls of plain functions and classes, and lists to which rows of three numbers are appended.
`and` and `or` compute both sides.
"""

import ast
import functools
import inspect
import operator
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from torchepd.export.nodes import Nodes

_OPERATORS: dict[type, tuple[Callable[..., Any], str]] = {
    ast.Add: (operator.add, "Add"),
    ast.Sub: (operator.sub, "Sub"),
    ast.Mult: (operator.mul, "Mul"),
    ast.FloorDiv: (operator.floordiv, "Div"),  # they agree where no number is negative
    ast.Eq: (operator.eq, "Equal"),
    ast.NotEq: (operator.ne, "Xor"),  # of truth values only
    ast.Lt: (operator.lt, "Less"),
    ast.Gt: (operator.gt, "Greater"),
    ast.GtE: (operator.ge, "GreaterOrEqual"),
    ast.Is: (operator.is_, ""),
    ast.And: (operator.and_, "And"),
    ast.Or: (operator.or_, "Or"),
    ast.Not: (operator.not_, "Not"),
}
_ROWS = "rows"  # the field in which a list keeps its `(n, 3)`


class Symbol(str):
    """The name of a value in the graph."""


@dataclass(eq=False)
class _Record:
    """What has variables: an object, a list or a call. `kind` is its class or function."""

    kind: Any


def translate(op: Nodes, function: Callable[..., Any], *arguments: Any) -> list[str]:
    """Append what `function` does with `arguments`, and give the names of its results."""
    interpreter = _Interpreter(op)
    found = interpreter.call(function, list(arguments))
    return [interpreter.plain(x) for x in (found if isinstance(found, tuple) else [found])]


@functools.cache
def _definition(function: Callable[..., Any]) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


class _Interpreter:
    def __init__(self, op: Nodes) -> None:
        self.op = op
        self.variables: dict[tuple[_Record, str], Any] = {}

    def call(self, function: Any, arguments: list[Any]) -> Any:
        if function is len:
            return Symbol(self.op.Gather(self.op.Shape(self.plain(*arguments)), 0))
        if function is int:
            return Symbol(self.op.Cast(*arguments, to=TensorProto.INT64))
        if function in (min, max):  # some runtimes' own go wrong past 32 bits
            is_first = self._operate(ast.Lt() if function is min else ast.Gt(), *arguments)
            if isinstance(is_first, Symbol):
                return Symbol(self.op.Where(is_first, *arguments))
            return function(*arguments)
        if isinstance(function, type):
            record = _Record(function)
            self.call(vars(function)["__init__"], [record, *arguments])
            return record
        call, definition = _Record(function), _definition(function)
        for parameter, argument in zip(definition.args.args, arguments, strict=True):
            self.variables[call, parameter.arg] = argument
        *body, last = definition.body
        self._run(body if isinstance(last, ast.Return) else definition.body, call)
        return self._value(last.value, call) if isinstance(last, ast.Return) else None

    def plain(self, value: Any) -> Any:
        """`value`, or a list's rows."""
        return self.variables[value, _ROWS] if isinstance(value, _Record) else value

    def _run(self, statements: Sequence[ast.stmt], call: _Record) -> None:
        for statement in statements:
            match statement:
                case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                    self._assign(target, self._value(value, call), call)
                case ast.Expr(value):
                    self._value(value, call)
                case ast.If(test, body, orelse):
                    then, otherwise = (
                        functools.partial(self._run, x, call) for x in (body, orelse)
                    )
                    self._branch(self._value(test, call), then, otherwise)
                case ast.While() | ast.For():
                    self._repeat(statement, call)
                case _:
                    raise NotImplementedError(ast.unparse(statement))

    def _assign(self, target: ast.expr, value: Any, call: _Record) -> None:
        match target:
            case ast.Name(name):
                self.variables[call, name] = value
            case ast.Attribute(owner, name):
                self.variables[self._value(owner, call), name] = value
            case ast.Tuple(targets):
                for at, own in enumerate(targets):
                    self._assign(own, self._item(value, at), call)
            case _:
                raise NotImplementedError(ast.unparse(target))

    def _value(self, node: Any, call: _Record) -> Any:
        value = functools.partial(self._value, call=call)
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if (call, name) in self.variables:
                return self.variables[call, name]
            case ast.Name(name):
                return (call.kind.__builtins__ | call.kind.__globals__)[name]
            case ast.Attribute(owner, name):
                own = value(owner)
                return self.variables[own, name] if isinstance(own, _Record) else getattr(own, name)
            case ast.List([]):
                rows = _Record(list)
                self.variables[rows, _ROWS] = Symbol(self.op.constant(np.zeros((0, 3), int)))
                return rows
            case ast.List(items) | ast.Tuple(items):
                return tuple(map(value, items))
            case ast.BinOp(left, kind, right) | ast.Compare(left, [kind], [right]):
                return self._operate(kind, value(left), value(right))
            case ast.BoolOp(kind, items):
                return functools.reduce(functools.partial(self._operate, kind), map(value, items))
            case ast.UnaryOp(kind, operand):
                return self._operate(kind, value(operand))
            case ast.IfExp(test, then, otherwise):
                result = _Record(None), ""
                self._branch(
                    value(test),
                    lambda: self.variables.update({result: value(then)}),
                    lambda: self.variables.update({result: value(otherwise)}),
                )
                return self.variables[result]
            case ast.Subscript(owner, ast.Slice(first, stop, None)):
                ends = (self.op.Unsqueeze(value(end), [0]) for end in (first, stop))
                return Symbol(self.op.Slice(value(owner), *ends))
            case ast.Subscript(owner, index):
                return self._item(value(owner), value(index))
            case ast.Call(ast.Attribute(owner, name), arguments, []):
                return self._method(value(owner), name, [*map(value, arguments)])
            case ast.Call(function, arguments, []):
                return self.call(value(function), [*map(value, arguments)])
        raise NotImplementedError(ast.unparse(node))

    def _operate(self, kind: ast.AST, *operands: Any) -> Any:
        in_python, in_onnx = _OPERATORS[type(kind)]
        if in_onnx and any(isinstance(x, Symbol) for x in operands):
            return Symbol(getattr(self.op, in_onnx)(*operands))
        return in_python(*operands)

    def _item(self, owner: Any, index: Any) -> Any:
        if isinstance(owner, tuple):
            return owner[index]
        return Symbol(self.op.Gather(self.plain(owner), index))

    def _method(self, owner: Any, name: str, arguments: list[Any]) -> Any:
        op = self.op
        match name, arguments:
            case "flip", [0] if isinstance(owner, Symbol):
                return Symbol(op.Slice(owner, [-1], [-(2**62)], [0], [-1]))
            case "argmin", []:
                return Symbol(op.ArgMin(owner, keepdims=0))
            case "append", [numbers]:
                row = op.Concat(*(op.Reshape(number, [1, 1]) for number in numbers), axis=1)
                self.variables[owner, _ROWS] = Symbol(op.Concat(self.plain(owner), row, axis=0))
                return None
        return self.call(getattr(owner.kind, name), [owner, *arguments])

    def _branch(self, test: Any, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        if not isinstance(test, Symbol):
            return then() if test else otherwise()
        before = self.variables
        ends = [self._apart(write, {}) for write in (then, otherwise)]
        (_, first), (_, second) = ends
        changed = [key for key in first if key in second and first[key] is not second[key]]
        if changed:
            graphs = [self.op.subgraph(nodes, [own[key] for key in changed]) for nodes, own in ends]
            results = self.op.If(
                test, then_branch=graphs[0], else_branch=graphs[1], outputs=len(changed)
            )
            before.update(zip(changed, map(Symbol, results), strict=True))

    def _repeat(self, loop: ast.While | ast.For, call: _Record) -> None:
        """The variables that a `Loop` carries are found by writing its body until none is new."""
        count, test, items = "", True, None
        if isinstance(loop, ast.While):
            test = self._value(loop.test, call)
        elif isinstance(loop.iter, ast.Call) and self._value(loop.iter.func, call) is range:
            [count] = (self._value(stop, call) for stop in loop.iter.args)
        else:
            items = self.plain(self._value(loop.iter, call))
            count = self.call(len, [items])
        turn, going = (Symbol(self.op.new_name()) for _ in range(2))

        def body() -> None:
            if isinstance(loop, ast.For):
                self._assign(loop.target, self._item(items, turn) if items else turn, call)
            self._run(loop.body, call)
            goes_on = going if isinstance(loop, ast.For) else self._value(loop.test, call)
            self.variables[call, going] = goes_on

        carried: dict[tuple[_Record, str], Symbol] = {}
        while True:
            nodes, after = self._apart(body, carried)
            new = [
                k for k, old in self.variables.items() if k not in carried and after[k] is not old
            ]
            if not new:
                break
            carried |= {key: Symbol(self.op.new_name()) for key in new}
        outputs = [after[call, going], *(after[key] for key in carried)]
        graph = self.op.subgraph(nodes, outputs, [turn, going, *carried.values()])
        for at, kind in enumerate([TensorProto.INT64, TensorProto.BOOL]):
            graph.input[at].CopyFrom(helper.make_tensor_value_info(graph.input[at].name, kind, []))
        first = [self.variables[key] for key in carried]
        results = self.op.Loop(count, test, *first, body=graph, outputs=len(carried))
        self.variables.update(zip(carried, map(Symbol, results), strict=True))

    def _apart(self, write: Callable[[], None], given: dict[Any, Any]) -> tuple[list, dict]:
        """The nodes and the variables that `write` leaves, when it works on a copy of ours."""
        before, self.variables = self.variables, self.variables | given
        nodes, _ = self.op.apart(write)
        after, self.variables = self.variables, before
        return nodes, after
