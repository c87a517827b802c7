"""The segment rules as ONNX, on made-up frames."""

import numpy as np
import onnxruntime
import pytest
import torch
from onnx import helper

import torchepd
from tests.streaming.test_tracker import HOP, random_frames
from torchepd.export import events
from torchepd.export.nodes import OPSET, Nodes
from torchepd.export.translate import Symbol, translate
from torchepd.inference.at_rate import AtRate
from torchepd.segments.options import NEVER
from torchepd.segments.rules import frames_to_segments
from torchepd.segments.track import Rules

RULES = [
    Rules(HOP, 0, 0, 0, 10**17),
    Rules(HOP, 35, 52, 13, 10**17, 40),
    Rules(HOP, 20, 110, 7, 130),
    Rules(HOP, 120, 0, 90, 50, 0),
    Rules(HOP, 10, 10**17, 10**17, 10**17),
]
each_rules = pytest.mark.parametrize("rules", RULES, ids=range(len(RULES)))


def in_onnx(function, example, *constants):
    op, names = Nodes(), [Symbol(f"input {at}") for at in range(len(example))]
    results = translate(op, function, *names, *constants)
    inputs = [
        helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(x.dtype), [None] * x.ndim
        )
        for name, x in zip(names, example, strict=True)
    ]
    graph = helper.make_graph(
        op.written, "rules", inputs, map(helper.make_empty_tensor_value_info, results)
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=8)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda *arrays: session.run(None, dict(zip(names, arrays, strict=True)))


def problems(rules, count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        probs, speech = random_frames(rng, 3, 120)
        lengths = rng.integers(0, 120 * HOP, 3)
        speech &= np.arange(120) * HOP < lengths[:, None]
        found = frames_to_segments(*map(torch.tensor, (speech, probs, lengths)), *rules)
        yield probs, speech, lengths, found.tolist()


@each_rules
def test_whole_rows(rules):
    run = None
    for probs, speech, lengths, expected in problems(rules, 25):
        arrays = *np.diff(speech, prepend=False, append=False).nonzero(), probs, lengths, lengths
        arrays = [*map(np.ascontiguousarray, arrays)]
        run = run or in_onnx(events.segments_at_rate, arrays, rules, (1, 1))
        assert run(*arrays)[0].tolist() == expected


@pytest.mark.parametrize("rate", [8000, 11025, 48000])
def test_another_rate_is_rounded_to_as_in_torchscript(rate):
    model, rules = AtRate(torchepd.load("energy"), rate), Rules(HOP, 0, 0, 0, 50)
    for probs, speech, lengths, found in problems(rules, 25):
        received = (lengths - 1) * rate // 16000 + 1
        flips = [x.tolist() for x in np.diff(speech, prepend=False, append=False).nonzero()]
        own = torch.tensor(probs), lengths.tolist(), received.tolist(), rules, (16000, rate)
        expected = model.at_own_rate(torch.tensor(found), torch.tensor(received))
        assert events.segments_at_rate(*flips, *own) == expected.tolist()


@each_rules
@pytest.mark.parametrize("age", [0, 2**36])  # frames of silence before; past what 32 bits count
def test_streams(rules, age):
    if age:
        rules = rules._replace(pad=0)  # which would reach back before the first frame
    history, run, size = events.remembered(rules), None, 3
    for probs, speech, lengths, expected in problems(rules, 6):
        probs, lengths = np.pad(probs, [(0, 0), (history, 0)]), lengths + age * HOP
        saved, found = np.array([events.fresh(rules)] * 3), []
        for at in range(0, 120, size):
            frames = speech[:, at : at + size].copy(), probs[:, at : at + history + size].copy()
            known = np.where(lengths <= (age + at + size) * HOP, lengths, NEVER)
            arrays = saved.reshape(3, 6), *frames, np.full(3, age + at), known, known
            run = run or in_onnx(events.events_at_rate, arrays, rules, (1, 1))
            edges, saved = run(*arrays)
            found += (edges - [0, 0, age * HOP]).tolist()
            saved.reshape(3, 6)[known < NEVER] = events.fresh(rules)
        expected = [edge for row, s, e in expected for edge in ([row, 1, s], [row, 0, e])]
        assert sorted(found, key=lambda edge: edge[0]) == expected


def test_python_that_it_does_not_know_is_refused():
    def doubled(number):
        number *= 2
        return number

    with pytest.raises(NotImplementedError, match=r"number \*= 2"):
        translate(Nodes(), doubled, Symbol("number"))
