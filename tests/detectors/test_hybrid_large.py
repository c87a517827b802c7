"""What `HybridLarge` adds to `Hybrid`: Whisper's encoder, its windows, and its download."""

import copy
import json
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import layer_norm

import torchepd
from tests.helpers import python
from tests.small_encoder import SHIPPED, WIDTH, random_weights
from tests.speech import scene
from torchepd import checkpoints
from torchepd.cli import main
from torchepd.detectors import METHODS
from torchepd.detectors.neural import whisper, whisper_weights

MODEL = "openai/whisper-base"
RATE = 16000


@pytest.fixture(scope="module")
def weights():
    return whisper_weights.encoder_weights(MODEL)


@pytest.fixture(scope="module", params=["hybrid-large", SHIPPED])
def detector(request):
    return torchepd.load(request.param)


def talk(seconds):
    return torch.from_numpy(np.resize(scene(0, RATE)[0], round(seconds * RATE)))[None]


def test_the_encoder_computes_what_transformers_does(weights):
    from transformers import WhisperConfig
    from transformers.models.whisper.modeling_whisper import WhisperEncoder

    config = WhisperConfig.from_pretrained(MODEL, max_source_positions=100, encoder_layers=4)
    theirs = WhisperEncoder(config).eval()
    short = weights | {"embed_positions.weight": weights["embed_positions.weight"][:100]}
    assert not theirs.load_state_dict(short, strict=False).missing_keys
    spectra = whisper.levelled(whisper.Spectrum()(talk(2), torch.tensor([2 * RATE]), 200))
    states = []
    for layer in theirs.layers[:2]:
        layer.register_forward_hook(lambda _, __, y: states.append(y[0] if type(y) is tuple else y))
    theirs.layers[2].final_layer_norm.register_forward_hook(lambda _, x, __: states.append(x[0]))
    with torch.no_grad():
        theirs(spectra.mT)
    expected = torch.cat([layer_norm(x, [512]).view(1, 50, 2, 512).mean(2) for x in states], 2)
    padded = torch.nn.functional.pad(spectra, [0, 0, 0, 56], value=9.0)
    found = whisper.Encoder(weights, [2, 2, 2], 256)(padded, torch.tensor([200]))
    torch.testing.assert_close(found[:, :50], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("frames", [12, 200])  # the first is too short for fused attention
def test_whole_layers_of_hybrid_xl_compute_what_transformers_does(frames):
    from transformers import WhisperConfig
    from transformers.models.whisper.modeling_whisper import WhisperEncoder

    sizes = {"d_model": WIDTH, "encoder_ffn_dim": 2 * WIDTH, "encoder_attention_heads": 1}
    config = WhisperConfig(max_source_positions=frames // 2, encoder_layers=8, **sizes)
    theirs, weights, states = WhisperEncoder(config).eval(), random_weights(), []
    short = weights | {"embed_positions.weight": weights["embed_positions.weight"][: frames // 2]}
    theirs.load_state_dict(short, strict=False)
    for layer in theirs.layers[3::2]:
        layer.register_forward_hook(lambda _, __, y: states.append(y[0] if type(y) is tuple else y))
    spectra = torch.randn(1, frames, 80, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        theirs(spectra.mT)
    expected = torch.cat([layer_norm(x, [WIDTH]).view(1, -1, 2, WIDTH).mean(2) for x in states], 2)
    own = {k: v for k, v in METHODS["hybrid-xl"].settings.items() if k != "encoder"}
    padded = torch.nn.functional.pad(spectra, [0, 0, 0, 4], value=9.0)
    found = whisper.Encoder(weights, frames=256, **own)(padded, torch.tensor([frames]))
    torch.testing.assert_close(found[:, :-1], expected, atol=1e-3, rtol=0)


def test_few_steps_avoid_the_fused_attention_that_apples_gpus_get_wrong(monkeypatch):
    parts = torch.randn(3, 2, 4, 8, 64, generator=torch.Generator().manual_seed(0))
    mask = torch.arange(8) < torch.tensor([8, 3]).view(2, 1, 1, 1)
    expected = whisper.scaled_dot_product_attention(*parts, mask)
    monkeypatch.delattr(whisper, "scaled_dot_product_attention")
    torch.testing.assert_close(whisper.attention(*parts, mask), expected)


@pytest.mark.parametrize("name", ["hybrid-large", "hybrid-xl"])
def test_each_keeps_its_name_when_it_is_built_and_stored(name, tmp_path):
    checkpoints.save(checkpoints.build(name), tmp_path / "own.safetensors")
    assert checkpoints.method_of(torchepd.load(tmp_path / "own.safetensors")) == name


def test_the_spectrum_is_whispers_up_to_a_level():
    from transformers import WhisperFeatureExtractor

    audio = talk(3)
    # Whisper centres a frame on its first sample, and we on its middle one.
    theirs = WhisperFeatureExtractor()(audio[0, 80:].numpy(), sampling_rate=RATE).input_features[0]
    ours = whisper.levelled(whisper.Spectrum()(audio, torch.tensor([3 * RATE]), 300))[0]
    differences = (ours.numpy() - theirs.T[:300])[2:-2, 2:]  # the lowest bands hold the offset
    assert np.percentile(abs(differences - np.median(differences)), 99) < 1e-3


def test_a_loud_click_hardly_moves_the_level():
    quiet = talk(6) * 1e-3
    clicked = quiet.clone()
    clicked[0, 1000] = 1.0
    spectrum, lengths = whisper.Spectrum(), torch.tensor([6 * RATE])
    before, after = (whisper.levelled(spectrum(x, lengths, 600))[0, 20:] for x in (quiet, clicked))
    assert (before - after).abs().max() * 40 < 6  # dB


@pytest.mark.parametrize("detector", ["hybrid-large"], indirect=True)
@settings(max_examples=6)
@given(st.integers(1, 350), st.integers(0, 40))
def test_windows_fade_into_each_other(detector, steps, padding):
    powers = detector.spectrum(talk(16), torch.tensor([steps * 640]), (steps + padding) * 4)
    sums, shares = torch.zeros(steps, detector.encoder.width), torch.zeros(steps, 1)
    for first in range(0, max(steps - detector.overlap, 1), detector.window - detector.overlap):
        size = min(detector.window, steps - first)
        alone = detector.encoded(powers[:, 4 * first : 4 * (first + size)], torch.tensor([size]))
        places = torch.arange(size)[:, None] + 0.5
        share = torch.minimum(places, detector.window - places).clamp(max=detector.overlap)
        sums[first : first + size] += share * alone[0]
        shares[first : first + size] += share
    found = detector.encoded(powers, torch.tensor([steps]))[0, :steps]
    torch.testing.assert_close(found, sums / shares, atol=2e-3, rtol=0)


def test_a_word_is_the_same_on_either_side_of_a_windows_edge(detector):
    audio, [(start, end)] = scene(1, RATE, 25, ("seven",))
    edge = (detector.window - detector.overlap / 2) * 0.04
    noise = np.random.default_rng(0).normal(0, audio[: RATE // 4].std(), 10 * RATE)
    found = []
    for place in (3.0, edge - end + start, edge - (end - start) / 2, edge):
        at = round((place - start) * 25) * 640
        placed = noise.astype(np.float32)
        placed[at : at + len(audio)] = audio
        [segment] = torchepd.detect(placed, RATE, detector=detector)
        found.append(np.array(segment[:2]) - at / RATE)
    assert np.ptp(found, axis=0).max() < 0.045


def test_attention_is_fused(detector):
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        assert len(detector.segments(talk(3)))


@pytest.mark.parametrize("seconds", [0.5, 6.8])  # the latter just needs a second window
def test_it_states_the_memory_that_it_takes_on_a_device(detector, simulated, seconds):
    moved, rows = copy.deepcopy(detector).to(simulated.device), talk(seconds).to(simulated.device)
    before = simulated.peak = simulated.used
    moved(rows)
    assert 0.3 < (simulated.peak - before) / rows.numel() / detector.bytes_per_sample < 1


def test_half_precision_is_an_option_that_changes_little(detector):
    half = copy.copy(detector)
    half.half_encoder = True
    exact, rough = detector(talk(5)).probs, half(talk(5)).probs
    assert rough.dtype == torch.float32 and 0 < (exact - rough).abs().mean() < 0.005


def test_the_command_takes_half_precision_for_this_detector_alone(capsys):
    def segments(*flags):
        assert main(["detect", "examples/sample.wav", "--detector=hybrid-large", *flags]) == 0
        return np.array(json.loads(capsys.readouterr().out)["segments"])

    np.testing.assert_allclose(segments("--half-encoder"), segments(), atol=0.011)
    assert main(["detect", "examples/sample.wav", "--half-encoder"]) != 0
    assert "is for hybrid-large and hybrid-xl, not hybrid" in capsys.readouterr().err


def test_no_checkpoint_holds_the_encoder(detector, tmp_path):
    checkpoints.save(detector, tmp_path / "own.safetensors")
    assert (tmp_path / "own.safetensors").stat().st_size < 2.5e6


def test_a_local_folder_serves_and_a_wrong_file_is_named(weights, tmp_path, monkeypatch, capsys):
    def complaint():
        assert main(["detect", "examples/sample.wav", "--detector", "hybrid-large"]) != 0
        [line] = capsys.readouterr().err.splitlines()
        assert str(file) in line and "TORCHEPD_WHISPER" in line
        return line

    file = tmp_path / "model.safetensors"
    monkeypatch.setenv("TORCHEPD_WHISPER", str(tmp_path))
    assert "no such file" in complaint()
    file.write_text("<html>Sign in</html>")
    assert "is damaged" in complaint()
    tensors = {f"model.encoder.{name}": x for name, x in weights.items()}
    safetensors.torch.save_file(tensors | {"model.encoder.conv1.bias": torch.zeros(512)}, file)
    assert f"is not {MODEL}" in complaint()
    safetensors.torch.save_file(tensors, file)
    assert len(torchepd.load("hybrid-large").segments(talk(3)))


def test_once_it_is_downloaded_no_host_is_looked_up():
    torchepd.load("hybrid-large")
    script = """
import socket, torchepd
hosts = []
def refuse(host, *_, **__):
    hosts.append(host)
    raise socket.gaierror
socket.getaddrinfo = refuse
torchepd.load("hybrid-large")
assert not hosts, hosts
"""
    python(script)


def test_offline_one_line_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.delenv("TORCHEPD_WHISPER", raising=False)
    command = "-m torchepd detect examples/sample.wav --detector hybrid-large"
    done = subprocess.run([sys.executable, *command.split()], capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode and MODEL in line and "go online once, or set TORCHEPD_WHISPER" in line
