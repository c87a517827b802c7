import sys

import pytest
import torch
import torchaudio

import torchepd
from tests.speech import scene
from torchepd.cli import main
from torchepd.detectors.neural.front_end import mel_triangles


@pytest.fixture(params=[RuntimeError, OSError])
def broken_torchaudio(request, tmp_path, monkeypatch):
    """The first is how a CUDA version that differs shows, the second a missing CUDA library."""
    (tmp_path / "torchaudio.py").write_text(f"raise {request.param.__name__}('its\\nwords')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.split(".")[0] == "torchaudio"]:
        monkeypatch.delitem(sys.modules, name)


def test_the_hybrids_filters_are_torchaudios():
    theirs = torchaudio.functional.melscale_fbanks(257, 50.0, 7700.0, 64, 16000)
    assert torch.equal(mel_triangles(50.0, 7700.0), theirs)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live"])
def test_the_hybrids_need_no_torchaudio(name, broken_torchaudio):
    assert torchepd.detect(scene(names=("six",))[0], 16000, detector=torchepd.load(name))


def test_the_others_name_the_cause_and_the_cure(broken_torchaudio, capsys):
    assert main(["detect", "examples/sample.wav", "--detector", "dnhmm"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"does not load beside torch {torch.__version__}" in line
    assert "pip install" in line and "its words" in line and "safetensors" not in line
