"""Set-up that tests of any part share."""

import io
import os
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

ROOT = Path(__file__).parents[1]


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def padded(rows, padding=torch.nan):
    """A batch, and its lengths."""
    return torch.nn.utils.rnn.pad_sequence(rows, True, padding), torch.tensor([*map(len, rows)])


def saved_script(module):
    torch.jit.save(torch.jit.script(module), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


def python(program, *arguments, stdin=None, **variables):
    """Run `program` in a new process, which must succeed."""
    command, env = [sys.executable, "-c", program, *map(str, arguments)], os.environ | variables
    done = subprocess.run(command, cwd=ROOT, env=env, stdin=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def traced_memory():
    """Its `peak` is, afterwards, the most bytes that Python held during the block."""
    tracemalloc.start()
    try:
        # pathlib interns each name, and now and then that copies a table of several megabytes.
        with mock.patch("sys.intern", str):
            yield (memory := SimpleNamespace())
        memory.peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@contextmanager
def on_fake_cuda(module):
    """Use `module` up. A fake tensor has no values, so waiting raises, as does mixing devices."""
    with FakeTensorMode():
        for own in (own for x in module.modules() for own in (x._parameters, x._buffers)):
            for name, t in own.items():
                if t is not None:
                    own[name] = torch.empty(t.shape, dtype=t.dtype, device="cuda")
        yield module


class Operators(TorchDispatchMode):
    """Notes the namespace of each operator, views included, and the type of its result."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        found = operator(*args, **(kwargs or {}))
        if operator.namespace != "prim":
            self.seen.append((operator.namespace, getattr(found, "dtype", None)))
        return found
