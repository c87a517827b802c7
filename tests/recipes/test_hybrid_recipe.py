import json

import numpy as np
import pytest
import torch
from safetensors import safe_open

import torchepd
from recipes import (
    encoding,
    hybrid,
    hybrid_large,
    hybrid_xl,
    overlays,
    short_files,
    sources,
    stock,
    taught,
)
from recipes.growth import grown
from recipes.relabel import with_loud_frames
from tests.small_encoder import SHIPPED
from tests.speech import utterance
from torchepd import checkpoints
from torchepd.training.recordings import Recording
from torchepd.training.scenes import supply as scenes
from torchepd.training.scenes.composer import Composer


@pytest.mark.parametrize("name", hybrid.PLANS)
def test_a_grown_network_computes_what_the_small_one_did(name):
    torch.manual_seed(0)
    small = checkpoints.build(name)
    for weights in small.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    large = small
    for size in [hybrid.PLANS[name].size, *(stage.size for stage in taught.PLANS[name].stages)]:
        large = grown(large, **size)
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
    for recipe in (hybrid, encoding, taught):
        monkeypatch.setattr(recipe, "BATCH", 2)
    monkeypatch.setattr(scenes, "DEV_SCENES", 1)
    return ["--steps=3", "--float32", f"--runs={tmp_path}"]


@pytest.mark.parametrize("name", hybrid.PLANS)
def test_the_recipe_makes_the_shipped_detectors_shape(name, tmp_path, flags):
    hybrid.main([name, *flags])
    made, small = (
        torchepd.load(tmp_path / name / f"{x}.safetensors") for x in ("untaught", "small")
    )
    later = {key: x for stage in taught.PLANS[name].stages for key, x in stage.size.items()}
    settings = json.loads(json.dumps(made.settings | later))
    assert settings == torchepd.load(name).settings != small.settings
    assert 0 < (made.durations.arcs - small.durations.arcs).abs().max() < 0.1


@pytest.fixture
def untaught(tmp_path, monkeypatch):
    """Stand-ins for what `recipes.hybrid` leaves, and a stock of few scenes."""
    monkeypatch.setattr(stock, "SHARD", 4)
    for recipe in (hybrid_large, hybrid_xl):
        monkeypatch.setattr(recipe, "CUTS", {1: (0, 8), 4: (8, 16)})
        monkeypatch.setattr(recipe, "SHARDS", 2)
    monkeypatch.setattr(hybrid_large, "FIRST_SHARDS", 1)
    monkeypatch.setattr(hybrid_xl, "ENCODED_SHARDS", 1)
    live = checkpoints.build("hybrid-live", **hybrid.PLANS["hybrid-live"].size)
    starts = {"hybrid": torchepd.load(), "hybrid-live": live}
    for name, start in starts.items():
        checkpoints.save(start, tmp_path / name / "untaught.safetensors")
    return starts


def assert_is_like_the_shipped_one(name, folder, start):
    made, shipped = (
        json.loads(safe_open(x / f"{name}.safetensors", "pt").metadata()["torchepd"])
        for x in (folder, SHIPPED.values[0].parent)
    )
    assert "Whisper" in made["credits"]
    assert made["options"] == shipped["options"]
    assert made["settings"].items() >= shipped["settings"].items()
    arcs = torchepd.load(folder / f"{name}.safetensors").durations.arcs
    assert 0 < (arcs - start.durations.arcs).abs().max() < 0.1


def test_hybrid_large_is_trained(tmp_path, flags, untaught):
    hybrid_large.main([*flags, f"--output={tmp_path}"])
    assert_is_like_the_shipped_one("hybrid-large", tmp_path, untaught["hybrid"])


def test_hybrid_xl_is_trained_and_teaches_the_others(tmp_path, flags, untaught, small_encoder):
    hybrid_xl.main([*flags, f"--output={tmp_path}"])
    assert_is_like_the_shipped_one("hybrid-xl", tmp_path, untaught["hybrid"])
    for name in taught.PLANS:
        taught.main([name, *flags, f"--output={tmp_path}"])
        assert_is_like_the_shipped_one(name, tmp_path, untaught[name])
    labels, probs = stock.read(tmp_path, "scenes", 0)["labels"], stock.read(tmp_path, "taught", 0)
    assert probs["taught"][labels == 1].mean() > probs["taught"][labels == 0].mean() + 0.1


def test_leaning_gives_the_listener_its_share_of_the_logit_alone(small_encoder):
    large = torchepd.load("hybrid-xl")
    features, steps = torch.randn(1, 9, large.contrast.width), torch.tensor([9])
    inputs = features, torch.randn(1, 9, large.encoder.width), steps
    expected, _, listener = large.verdicts(*inputs)
    expected[..., 0] = 0.7 * expected[..., 0] + 0.3 * listener[..., 0]
    encoding.lean_on_listener(large, 0.3)
    torch.testing.assert_close(large.verdicts(*inputs)[0], expected, atol=1e-4, rtol=1e-4)


def test_a_closely_cut_file_mostly_holds_its_word_whole():
    labels = torch.zeros(640, dtype=torch.int8)
    labels[300:310] = 1
    scene = scenes.Scenes(torch.ones(640, 64), torch.ones(640, 1), labels)
    rng = np.random.default_rng(0)
    batches = [short_files.closely_cut(rng, [scene] * 4, 20) for _ in range(30)]
    fitting = [x for x in batches if x.labels.shape[1] <= 10 + 20]
    assert torch.cat([x.labels.sum(1) == 10 for x in fitting]).float().mean() > 0.75
    assert all(not x.heard[:, [0, 1, -2, -1]].any() and x.heard[:, 2:-2].all() for x in batches)


def test_an_overlay_adds_what_is_softer_than_the_speech_and_keeps_the_labels():
    labels = torch.zeros(64, 200, dtype=torch.int8)
    labels[::2, 50:100] = 1
    bands, heard = torch.full((64, 200, 64), -9.0), torch.ones(64, 200, 1)
    bands[labels == 1], bands[1::2, 120:160] = 2.0, 30.0
    bands[:, 180:], heard[:, 180:] = 0.0, 0.0
    batch = scenes.Scenes(bands.clone(), heard.clone(), labels.clone())
    overlays.overlay(np.random.default_rng(0), batch)
    added = (batch.bands.exp() * batch.heard - bands.exp() * heard)[::2]
    changed = added.sum((1, 2)) > 0.01
    assert 4 < changed.sum() < 20 and added.min() > -1e-5 and torch.equal(batch.labels, labels)
    assert added.sum(2).quantile(0.9, 1).max() < 64 * np.exp(2.0)
    assert batch.heard[::2, 180:][changed].any() and not batch.heard[::2, 180:][~changed].any()
    assert not (batch.bands * (1 - batch.heard)).any()


def test_a_song_is_labelled_by_its_level_and_a_breath_is_left_in_doubt():
    levels = np.repeat([1e-3, 0.03, 1.0, 1e-3], 8000)
    song = with_loud_frames(Recording("song", levels * np.sin(np.arange(len(levels)) * 0.2)))
    assert song.segments == [(1.0, 1.5)] and song.doubtful == [[0.5, 1.5]]
