import pytest
import torch

import torchepd
from recipes import hybrid
from recipes.growth import grown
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
    large = grown(small, **hybrid.PLANS[name].size)
    audio = torch.from_numpy(utterance("sentence"))[None]
    assert large.network.reach > small.network.reach
    torch.testing.assert_close(large(audio).probs, small(audio).probs, atol=1e-4, rtol=0)


def test_growth_loses_no_layer():
    with pytest.raises(ValueError, match="must include the old"):
        grown(checkpoints.build("hybrid"), layers=[(3, 1), (3, 3)])


@pytest.mark.parametrize("name", hybrid.PLANS)
def test_the_recipe_makes_the_shipped_detectors_shape(name, tmp_path, monkeypatch):
    clip = utterance("hello")
    speech = [Recording("hello", clip, [(0.0, len(clip) / 16000)])]
    monkeypatch.setattr(hybrid, "composer", lambda split: Composer(speech))
    monkeypatch.setattr(hybrid, "BATCH", 2)
    monkeypatch.setattr(scenes, "DEV_SCENES", 1)
    hybrid.main([name, "--steps=2", "--float32", f"--runs={tmp_path}", f"--output={tmp_path}"])
    made, shipped = torchepd.load(tmp_path / f"{name}.safetensors"), torchepd.load(name)
    small = torchepd.load(tmp_path / name / "small.safetensors")
    assert made.settings == shipped.settings != small.settings
    assert all(getattr(made, key) == getattr(shipped, key) for key in checkpoints.OPTIONS)
    assert 0 < (made.durations.arcs - small.durations.arcs).abs().max() < 0.1
