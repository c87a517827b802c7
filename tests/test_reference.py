"""The API reference lists the promised names, describes each argument, and its examples run."""

import ast
import doctest
import inspect
import re
import shutil
from importlib import import_module

import pytest

import torchepd
from tests.helpers import ROOT

DIRECTIVE = re.compile(r"[ :](currentmodule|autofunction|autoclass|members)::? (.+)")
# What the docs of the first release named.
RELEASED = {
    "": "detect load Segment Detection Stream Event",
    "batch": "detect_files Result",
    "checkpoints": "save",
    "detectors.base": "Detector Detector.forward Detector.segments",
    "detectors.dnhmm": "DNHMM",
    "dsp.mfcc": "MFCC",
    "dsp.resample": "Resample Resample.ready Resample.span Resample.block",
    "dsp.shrink": "WaveShrink",
    "dsp.wavelets": "DWT DWT.inverse",
    "evaluation": "evaluate Found Trial",
    "export": "export",
    "hmm": "forward viterbi posteriors HMM HMM.viterbi HMM.posteriors GaussianMixture Categorical "
    "Topology left_to_right ergodic BaumWelch BaumWelch.accumulate BaumWelch.accumulate_paths "
    "BaumWelch.update",
    "metrics": "Scores Scores.add Scores.summary Scores.within endpoint_errors grades auc",
    "plots": "detection wavelet_levels ellipsoids snr_curves misalignment save",
    "streaming": "Stream.push Stream.flush StreamBatch StreamBatch.push StreamBatch.flush",
    "training.data": "RecordingData",
    "training.fit": "fit",
    "training.recordings": "load_recordings",
    "training.train": "train",
    "training.word_hmm": "WordBaumWelch WordGradient",
    "transforms": "Trim Trim.batched RemoveSilence WaveletDenoise WaveletDenoise.batched MFCC",
    "words": "recognise load",
}
WITH_EXAMPLES = [
    *("torchepd.detect", "torchepd.load", "torchepd.detectors.base.Detector"),
    *("torchepd.batch.detect_files", "torchepd.streaming.Stream", "torchepd.export.export"),
    *("torchepd.transforms.Trim", "torchepd.transforms.RemoveSilence", "torchepd.hmm.forward"),
    *("torchepd.evaluation.evaluate", "torchepd.training.train.train"),
]


def resolve(module, name):
    found = import_module(module.rstrip("."))
    for part in name.split("."):
        found = getattr(found, part)
    return found


def reference():
    listed = {}
    for page in sorted((ROOT / "docs" / "reference").glob("*.rst")):
        for kind, value in DIRECTIVE.findall(page.read_text()):
            if kind == "currentmodule":
                module = value
            elif kind != "members":
                listed[f"{module}.{(owner := value)}"] = resolve(module, value)
            else:
                for name in (f"{owner}.{member}" for member in value.split(", ")):
                    listed[f"{module}.{name}"] = resolve(module, name)
    return listed


LISTED = reference()


def test_it_keeps_every_released_name():
    for module, names in RELEASED.items():
        for name in names.split():
            assert resolve(f"torchepd.{module}", name) in LISTED.values(), f"{module}.{name}"


def test_it_has_whatever_the_manual_and_the_examples_import():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    programs = [path.read_text() for path in (ROOT / "examples").glob("*.py")]
    for page in pages:
        programs += re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    for node in (node for program in programs for node in ast.walk(ast.parse(program))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchepd."):
            for alias in node.names:
                assert resolve(node.module, alias.name) in LISTED.values(), ast.unparse(node)
    assert all(getattr(torchepd, name) in LISTED.values() for name in torchepd.__all__)


def test_every_argument_is_described():
    missing = {}
    for name, thing in LISTED.items():
        words = set(re.findall(r"\w+", (inspect.getdoc(thing) or "").partition(">>>")[0]))
        arguments = () if isinstance(thing, property) else inspect.signature(thing).parameters
        absent = [argument for argument in arguments if argument not in {"self", *words}]
        if absent or not words:
            missing[name] = absent
    assert not missing, "\n".join(f"{name}: {absent}" for name, absent in missing.items())


@pytest.mark.parametrize(
    "name", sorted({*WITH_EXAMPLES, *(n for n in LISTED if ">>>" in (LISTED[n].__doc__ or ""))})
)
def test_example(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(LISTED[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed
