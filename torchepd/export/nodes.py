"""Writing an ONNX graph an operator at a time."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET = 18


class Nodes:
    """`nodes.Add(a, b)` appends that operator, and gives the name of its result.

    An input is such a name, or else a constant: floats become float32, and integers int64. Keywords
    are the operator's attributes, but for `outputs`, their number, and the node's `name`, which a
    runtime quotes when the node fails.
    """

    def __init__(self) -> None:
        self.written: list[onnx.NodeProto] = []
        self._numbers = itertools.count()

    def __getattr__(self, operator: str) -> Callable[..., Any]:
        def write(*inputs: Any, outputs: int = 0, name: str = "", **attributes: Any) -> Any:
            names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
            results = [self.new_name() for _ in range(max(outputs, 1))]
            self.written.append(helper.make_node(operator, names, results, name, **attributes))
            return results if outputs else results[0]

        return write

    def new_name(self) -> str:
        return f"v{next(self._numbers)}"

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        if array.dtype.kind in "fi":
            array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        return self.Constant(value=numpy_helper.from_array(array))

    def rename(self, value: str, name: str) -> None:
        """Give a result its `name`, as the graph's output."""
        self.written.append(helper.make_node("Identity", [value], [name]))

    def apart(self, write: Callable[[], Any]) -> tuple[list[onnx.NodeProto], Any]:
        """The nodes that `write` appends, which are kept out of the graph, and what it returns."""
        outer, self.written = self.written, []
        result = write()
        inner, self.written = self.written, outer
        return inner, result

    def subgraph(
        self, nodes: list[onnx.NodeProto], outputs: Sequence[Any], inputs: Sequence[str] = ()
    ) -> onnx.GraphProto:
        """A branch, or a loop's body, of nodes that were written `apart`."""
        copies, names = self.apart(lambda: [self.Identity(x) for x in outputs])  # of outer values
        taken, given = ([*map(helper.make_empty_tensor_value_info, x)] for x in (inputs, names))
        return helper.make_graph(nodes + copies, self.new_name(), taken, given)
