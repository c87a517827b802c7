"""What earlier releases pickled opens and computes the same, and their import paths still lead."""

import io
import pickle
import tarfile
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torchepd
from tests.pickled import audio, used
from torchepd import checkpoints, compat
from torchepd.batch.plan.options import Options
from torchepd.batch.results.journal import fingerprints
from torchepd.inference.scripting import script

DATA = Path(__file__).parent / "data"
RELEASES = ("ffbc06f", "d0363d7", "f81dac3")


@cache
def stored(release):
    with tarfile.open(DATA / "pickles" / f"{release}.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def opened(release, name):
    return torch.load(io.BytesIO(stored(release)[name]), weights_only=False)


def assert_same(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, str):
        assert found == expected
    else:
        is_whole = isinstance(expected, torch.Tensor) and not expected.is_floating_point()
        loose = {} if is_whole else {"atol": 2e-3, "rtol": 1e-4}
        torch.testing.assert_close(found, expected, **loose)


@pytest.mark.parametrize(
    ("release", "name"), [(r, n[:-3]) for r in RELEASES for n in stored(r) if n.endswith(".pt")]
)
def test_a_pickle_gives_what_it_gave_in_its_release(release, name):
    thing = pickle.loads(pickle.dumps(opened(release, f"{name}.pt")))  # as a loader's worker has it
    assert_same(used(thing), opened(release, f"{name}.result"))


@pytest.mark.parametrize("name", ["hybrid", "dnhmm"])
def test_the_oldest_take_new_options_and_can_be_saved(name, tmp_path):
    detector = opened("ffbc06f", f"{name}.pt")
    checkpoints.save(detector, tmp_path / "a")
    options = {"pad_end": 0.2, "min_level": -60, "max_chunk": 3, "threshold": 0.2}
    found = torchepd.detect(audio(8000), 8000, detector=detector, **options)
    assert found
    assert_same(found, torchepd.detect(audio(8000), 8000, detector=tmp_path / "a", **options))


@torch.jit.optimized_execution(False)
def test_the_oldest_transform_scripts():
    assert_same(used(script(opened("ffbc06f", "Trim.pt"))), opened("ffbc06f", "Trim.result"))


@pytest.mark.parametrize("old", [*compat.MOVED, "internal.talkers.leaks"])
def test_a_moved_module_is_found(old):
    module = import_module(f"torchepd.{old}")
    if not hasattr(module, "__path__"):
        assert module is import_module(module.__name__) and module.__name__ != f"torchepd.{old}"
    with pytest.raises(ModuleNotFoundError):
        import_module(f"torchepd.{old}.nothing")


@pytest.mark.parametrize(
    ("name", "version", "digest"),
    [
        ("dnhmm", 1, "70c1277ee1e2fc36"),
        ("hybrid-live", 2, "2c888cf8ec9a2bd3"),
    ],
)
def test_a_setting_added_since_does_not_stop_a_journal_from_resuming(name, version, digest):
    detector = torchepd.load(DATA / "format-1" / f"{name}.safetensors")
    assert fingerprints(detector, Options())[version].startswith(digest)
