"""The hybrids' compiled kernels against the modules' own code in float64."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchepd
from tests.speech import scene
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.durations import Durations
from torchepd.detectors.neural.front_end import Contrast, LogMel
from torchepd.detectors.neural.network import Network
from torchepd.detectors.neural.whisper import Frozen
from torchepd.dsp.lengths import inside
from torchepd.streaming.step import Step

pytestmark = pytest.mark.filterwarnings("error:.*plain torch")


@pytest.fixture(autouse=True)
def _seeded_inference():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def in_float64(module):
    return copy.deepcopy(module).double()


@pytest.mark.parametrize(("hop", "frames"), [(160, 61), (320, 32), (480, 1)])
def test_log_mel(hop, frames, calls):
    audio = torch.randn(6, 18_000)[:, ::2] * torch.tensor([1, 3e4, 1e-6, 1, 0, 1]).unsqueeze(1)
    audio[0, 2000:4000], audio[3] = 0.0, 0.3  # digital silence, and an offset alone
    lengths, module = torch.tensor([9000, 4336, 4335, 9000, 9000, 0]), LogMel(hop)
    expected = in_float64(module)(audio.double(), lengths, frames)
    found = module(audio, lengths, frames)
    torch.testing.assert_close(found, expected, check_dtype=False, rtol=0, atol=2e-4)
    assert len(calls) == 1


@pytest.mark.parametrize("settings", [(2, 6), (1, 10, 0.984), (3, 2, 0.9), (1, 1)])
@pytest.mark.parametrize("steps", [1, 150])
def test_contrast(settings, steps, calls):
    module = Contrast(*settings)
    heard = (torch.rand(3, steps * module.stride, 1) < 0.8).float()
    heard[1, 20:-3], heard[2] = 0.0, 0.0
    bands = (9 * torch.randn(3, heard.shape[1], 64) - 20) * heard
    expected = in_float64(module)(bands.double(), heard.double())
    torch.testing.assert_close(module(bands, heard), expected.float())
    assert len(calls) == 1


@given(
    st.integers(1, 20),
    st.sampled_from([16, 240, 50]),
    st.sampled_from([32, 96, 40]),
    st.booleans(),
    st.sampled_from([1, 2]),
)
def test_frozen(steps, inputs, outputs, activated, threads):
    module = Frozen(torch.randn(outputs, inputs) / inputs**0.5, torch.randn(outputs), activated)
    x, usual = torch.randn(2, steps, 2 * inputs)[:, :, ::2], torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        torch.testing.assert_close(module(x), in_float64(module)(x.double()).float())
    finally:
        torch.set_num_threads(usual)


@pytest.mark.parametrize("frames", [1, 700])
@pytest.mark.parametrize("spread", [0.0, 3.0, 1e30])
def test_speech_posterior(frames, spread, calls):
    module, lengths = Durations(), torch.tensor([frames, frames // 2, 0, frames])
    module.arcs.add_(3 * torch.randn(6, 6))
    scores = torch.randn(4, frames, 3) * spread
    scores[3, frames // 2, 1] = torch.nan
    found = module.speech_posterior(scores * inside(scores, lengths), lengths)
    assert len(calls) == 1 and found[3].isnan().all() and found[:3].max() <= 1
    expected = in_float64(module).speech_posterior(scores.double(), lengths)
    torch.testing.assert_close(found[:3], expected[:3].float(), rtol=0, atol=1e-6)


ODD = {
    "hybrid": lambda: Hybrid(width=37, patterns=[(5, 1, 4), (33, 5, 2)], layers=[(5, 3), (1, 1)]),
    "live": lambda: HybridLive(width=7, layers=[(2, 40), (3, 1)]),
}


def assert_scores_as_in_float64(detector):
    audio, lengths = torch.randn(3, 20_000), torch.tensor([20_000, 7777, 1])
    audio *= inside(audio, lengths)
    found = detector.score(audio, lengths)
    expected = in_float64(detector).score(audio.double(), lengths).float()
    live = inside(found, detector.frame_count(lengths))
    torch.testing.assert_close(found * live, expected * live, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ODD)
def test_networks_of_odd_sizes(name, calls):
    assert_scores_as_in_float64(ODD[name]())
    assert len({key[0] for key in calls}) == (4 if name == "hybrid" else 3)


@given(
    st.integers(1, 70),
    st.integers(1, 40),
    st.sampled_from([1, 2, 3, 4, 8, 16]),
    st.booleans(),
    st.data(),
)
def test_three_taps_at_any_size(steps, width, dilation, causal, data):
    network = Network(5, width, [(3, dilation)], 3, causal)
    features = torch.randn(2, steps, 5)
    live = inside(features, torch.tensor([steps, data.draw(st.integers(0, steps))]))
    expected = in_float64(network)(features.double(), live.double()).float() * live
    torch.testing.assert_close(network(features, live.float()), expected)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live"])
def test_shipped_detectors_on_speech(name):
    detector, audio = torchepd.load(name), torch.from_numpy(scene()[0])[None]
    expected = in_float64(detector)(audio).probs.float()
    torch.testing.assert_close(detector(audio).probs, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("settings", [{}, {"patterns": 16, "spectra": 2}, {"patterns": 32}])
def test_a_streams_chunk_is_one_call(settings, calls):
    detector, audio = HybridLive(**settings), torch.randn(3, 9000)
    step = Step(detector, 16000)
    state = step.initial_state(3)
    first = step(audio[:, :4000], state)[0]
    calls.clear()
    found = torch.cat([first, step(audio[:, 4000:], state)[0]], 1)
    assert [key[0].__module__ for key in calls] == ["torchepd.kernels.cpu.hybrid_core"]
    expected = in_float64(detector)(audio).probs[:, : found.shape[1]].float()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def test_a_changed_weight_counts_at_once():
    detector = ODD["hybrid"]()
    assert_scores_as_in_float64(detector)
    detector.network.layers[0].weight.data.neg_()
    assert_scores_as_in_float64(detector)
