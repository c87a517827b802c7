import contextlib
import copy
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

import torchepd
from tests.speech import scene
from torchepd import checkpoints
from torchepd.detectors import NAMED

FIXTURES = Path(__file__).parent / "data" / "format-1"
SHIPPED = sorted(checkpoints.WEIGHTS.glob("*.safetensors"))


def rewritten(tmp_path, **changes):
    source = checkpoints.WEIGHTS / "dnhmm.safetensors"
    with safetensors.safe_open(source, "pt") as file:
        description = json.loads(file.metadata()["torchepd"]) | changes
    path = tmp_path / "changed.safetensors"
    tensors = safetensors.torch.load_file(source)
    safetensors.torch.save_file(tensors, path, {"torchepd": json.dumps(description)})
    return path


@pytest.mark.parametrize("path", SHIPPED, ids=lambda p: p.stem)
def test_shipped_checkpoints_say_what_they_are(path):
    with safetensors.safe_open(path, "np") as file:
        description = json.loads(file.metadata()["torchepd"])
    assert description["format_version"] == 1 and description["method"] == path.stem
    assert description["credits"] and description["settings"]


# Bytes, about a tenth over each one's size. The others take under 60 kB.
BOUNDS = {
    "hybrid": 700_000,
    "hybrid-live": 700_000,
    "hybrid-large": 2_300_000,
    "hybrid-xl": 2_700_000,
}


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_checkpoints_are_small(path):
    assert path.stat().st_size < BOUNDS.get(path.stem, 60_000)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live", "dnhmm"])
def test_format_version_1_gives_what_it_gave_when_it_was_written(name):
    # Never regenerate these files: they stand for what users have stored.
    detector = torchepd.load(FIXTURES / f"{name}.safetensors")
    expected = json.loads((FIXTURES / "probs.json").read_text())[name]
    audio = torch.from_numpy(scene(0, detector.sample_rate, 10, ("hello",))[0])
    assert detector(audio[None]).probs[0, ::8].tolist() == pytest.approx(expected, abs=5e-3)


def test_settings_options_and_credits_survive(tmp_path):
    detector = checkpoints.build("hybrid", width=24)
    detector.pad, detector.max_speech = 0.2, 7.0
    checkpoints.save(detector, tmp_path / "a", credits="my data")
    loaded = torchepd.load(tmp_path / "a")
    assert (loaded.pad, loaded.max_speech, loaded.credits) == (0.2, 7.0, "my data")
    assert loaded.settings["width"] == 24 and loaded.settings["stride"] == 4
    torch.testing.assert_close(loaded.state_dict(), detector.state_dict())


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamic_range": 15.0},
        {
            "dynamic_range": np.float32(15),
            "pad": np.float32(0.25),
            "background_frames": np.int64(5),
        },
        {"min_level": -30.0, "max_chunk": 4.0, "min_chunk": 2.0},
    ],
)
def test_what_was_changed_after_loading_is_stored(tmp_path, changes):
    detector = torchepd.load("energy")
    vars(detector).update(changes)
    checkpoints.save(detector, tmp_path / "a")
    loaded = torchepd.load(tmp_path / "a")
    assert {name: getattr(loaded, name) for name in changes} == changes


@pytest.mark.parametrize(
    ("name", "setting", "value"), [("energy", "frame_step", 0.02), ("hybrid", "stride", 2)]
)
def test_a_change_that_loading_could_not_repeat_is_refused(tmp_path, name, setting, value):
    detector = torchepd.load(name)
    setattr(detector, setting, value)
    with pytest.raises(ValueError, match=f"{setting} was changed"):
        checkpoints.save(detector, tmp_path / "a")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [n for n in NAMED if "large" not in n and "xl" not in n])
def test_any_changed_number_is_stored_or_refused(tmp_path, name):
    checkpoints.save(detector := torchepd.load(name), tmp_path / "a")
    assert torchepd.load(tmp_path / "a").settings == json.loads(json.dumps(detector.settings))
    for setting in [key for key in detector.settings if type(vars(detector).get(key)) is float]:
        changed = copy.copy(detector)
        setattr(changed, setting, value := getattr(detector, setting) * 0.9)
        with contextlib.suppress(ValueError):
            checkpoints.save(changed, tmp_path / setting)
        if (tmp_path / setting).exists():
            assert getattr(torchepd.load(tmp_path / setting), setting) == value


def test_numpy_numbers_serve_as_settings(tmp_path):
    checkpoints.save(checkpoints.build("energy", lower=np.float32(1.5)), tmp_path / "a")
    assert torchepd.load(tmp_path / "a").lower == 1.5


def test_loading_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    torchepd.load()
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "newer torchepd"),
        ({"method": "future"}, "newer torchepd"),
        ({"method": "hybrid"}, "do not fit"),
        ({"settings": {"nonsense": 1}}, "do not fit"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"changed.safetensors.*{message}"):
        torchepd.load(rewritten(tmp_path, **changes))


def test_other_files_and_names_are_refused(tmp_path):
    torch.save({"a": torch.ones(1)}, tmp_path / "pickle.pt")
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "foreign.safetensors")
    (tmp_path / "empty").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}: not a torchepd checkpoint"):
            torchepd.load(path)
    with pytest.raises(FileNotFoundError, match="gone"):
        torchepd.load("gone.safetensors")
    with pytest.raises(ValueError, match=r"unknown detector 'hybird'.*hybrid, "):
        torchepd.load("hybird")
