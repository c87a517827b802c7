import shutil

import numpy as np
import pytest
import torch

import torchepd
from recipes import hybrid, hybrid_large, sources, stock, taught
from recipes.growth import grown
from recipes.relabel import with_loud_frames
from tests.speech import utterance
from torchepd import checkpoints
from torchepd.segments.options import stored_options
from torchepd.training.recordings import Recording
from torchepd.training.scenes import supply as scenes
from torchepd.training.scenes.composer import Composer


@pytest.mark.parametrize("name", hybrid.PLANS)
def test_a_grown_network_computes_what_the_small_one_did(name):
    torch.manual_seed(0)
    small = checkpoints.build(name)
    for weights in small.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    large = grown(small, **hybrid.PLANS[name].size)
    audio = torch.from_numpy(utterance("sentence"))[None]
    assert large.network.reach > small.network.reach
    torch.testing.assert_close(large(audio).probs, small(audio).probs, atol=1e-4, rtol=0)


def test_growth_loses_no_layer():
    with pytest.raises(ValueError, match="must include the old"):
        grown(checkpoints.build("hybrid"), layers=[(3, 1), (3, 3)])


@pytest.fixture
def flags(tmp_path, monkeypatch):
    """For recipes that take three steps on a corpus of one word."""
    clip = utterance("hello")
    speech = [Recording("hello", clip, [(0.0, len(clip) / 16000)])]
    monkeypatch.setattr(sources, "composer", lambda *_, **__: Composer(speech))
    monkeypatch.setattr(sources, "recordings", lambda name: [Recording(name, np.pad(clip, 8000))])
    for recipe in (hybrid, hybrid_large, taught):
        monkeypatch.setattr(recipe, "BATCH", 2)
    monkeypatch.setattr(scenes, "DEV_SCENES", 1)
    return ["--steps=3", "--float32", f"--runs={tmp_path}"]


@pytest.mark.parametrize("name", hybrid.PLANS)
def test_the_recipe_makes_the_shipped_detectors_shape(name, tmp_path, flags):
    hybrid.main([name, *flags])
    made, small = (
        torchepd.load(tmp_path / name / f"{x}.safetensors") for x in ("untaught", "small")
    )
    assert made.settings == torchepd.load(name).settings != small.settings
    assert 0 < (made.durations.arcs - small.durations.arcs).abs().max() < 0.1


def test_hybrid_large_is_trained_and_teaches_the_others(tmp_path, flags, monkeypatch):
    monkeypatch.setattr(stock, "SHARD", 4)
    monkeypatch.setattr(hybrid_large, "PIECES", {1: (0, 8), 4: (8, 16)})
    monkeypatch.setattr(hybrid_large, "FIRST_SHARDS", 1)
    monkeypatch.setattr(hybrid_large, "SHARDS", 2)
    for name in taught.PLANS:
        (tmp_path / name).mkdir()
        shutil.copy(
            checkpoints.WEIGHTS / f"{name}.safetensors", tmp_path / name / "untaught.safetensors"
        )
    hybrid_large.main([*flags, f"--output={tmp_path}"])
    for name in taught.PLANS:
        taught.main([name, *flags, f"--output={tmp_path}"])
    for name in ("hybrid-large", *taught.PLANS):
        made, shipped = torchepd.load(tmp_path / f"{name}.safetensors"), torchepd.load(name)
        assert made.settings == shipped.settings and "Whisper" in made.credits
        assert stored_options(made) == stored_options(shipped)
        start = torchepd.load("hybrid" if name == "hybrid-large" else name)
        assert 0 < (made.durations.arcs - start.durations.arcs).abs().max() < 0.1
    labels, verdicts = (
        stock.read(tmp_path, "scenes", 1)["labels"],
        stock.read(tmp_path, "taught", 1),
    )
    assert verdicts["taught"][labels == 1].mean() > verdicts["taught"][labels == 0].mean() + 0.1


def test_a_song_is_labelled_by_its_level_and_a_breath_is_left_in_doubt():
    levels = np.repeat([1e-3, 0.03, 1.0, 1e-3], 8000)
    song = with_loud_frames(Recording("song", levels * np.sin(np.arange(len(levels)) * 0.2)))
    assert song.segments == [(1.0, 1.5)] and song.doubtful == [[0.5, 1.5]]
