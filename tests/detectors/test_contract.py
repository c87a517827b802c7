"""What every detector promises."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch

import torchepd
from tests.helpers import noise, on_fake_cuda, saved_script
from tests.speech import scene
from torchepd import checkpoints
from torchepd.detectors import METHODS

load = cache(torchepd.load)


@pytest.fixture(params=list(METHODS))
def detector(request):
    return load(request.param)


@cache
def batch(rate):
    """Rows of unequal length, gain and noise; the padding holds garbage."""
    rows = [
        torch.from_numpy(scene(seed, rate, snr, names)[0]) * gain
        for seed, snr, gain, names in [
            (0, 30, 1.0, ("hello",)),
            (1, 20, 0.02, ("sentence", "six")),
            (2, 40, 3.0, ("seven",)),
        ]
    ]
    rows.append(rows[0][: rate // 3 + 7])
    padded = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=1e4)
    padded[0, len(rows[0]) :] = torch.nan
    return padded, torch.tensor([len(row) for row in rows])


def assert_agree(a, b):
    assert torch.equal(a.lengths.cpu(), b.lengths.cpu())
    torch.testing.assert_close(a.probs.cpu(), b.probs.cpu(), atol=2e-3, rtol=0)
    assert torch.equal(a.speech.cpu(), b.speech.cpu())


def test_output_shapes_and_ranges(detector):
    waveforms, lengths = batch(detector.sample_rate)
    probs, speech, frames = detector(waveforms, lengths)
    assert not detector.training and not probs.requires_grad
    assert probs.shape == speech.shape == (4, -(-waveforms.shape[1] // detector.hop))
    assert speech.dtype == torch.bool
    assert torch.equal(frames, -(-lengths // detector.hop))
    assert ((probs >= 0) & (probs <= 1)).all()
    past = torch.arange(probs.shape[1]) >= frames[:, None]
    assert not speech[past].any() and not probs[past].any()


def test_finds_the_speech(detector):
    audio, spans = scene(3, detector.sample_rate)
    found = torchepd.detect(audio, detector.sample_rate, detector=detector, pad=0.0)
    for start, end in spans:
        assert any(s.start < end and s.end > start for s in found)
    for s in found:
        assert any(s.start > start - 0.3 and s.end < end + 0.3 for start, end in spans)


@pytest.mark.parametrize("tile", [1, 10**9])
def test_a_row_does_not_depend_on_its_batch(detector, device, tile):
    waveforms, lengths = batch(detector.sample_rate)
    moved = copy.deepcopy(detector).to(device)
    moved.tile = tile
    together = moved(waveforms.to(device), lengths.to(device))
    for row, (length, frames) in enumerate(zip(lengths, together.lengths, strict=True)):
        alone = moved(waveforms[row : row + 1, :length].to(device))
        part = [together.probs[row, None, :frames], together.speech[row, None, :frames]]
        assert_agree(alone, torchepd.Detection(*part, frames[None]))


def test_scripted_and_reloaded_copies_agree(detector, tmp_path):
    waveforms, lengths = batch(detector.sample_rate)
    scripted = saved_script(copy.deepcopy(detector))
    checkpoints.save(detector, tmp_path / "copy.safetensors")
    for other in (scripted, torchepd.load(tmp_path / "copy.safetensors")):
        assert_agree(other(waveforms, lengths), detector(waveforms, lengths))
        one = waveforms[1:2, : lengths[1] - 123]
        assert torch.equal(other.segments(one), detector.segments(one))


def test_threads_share_it_and_no_state_survives(detector):
    waveforms, lengths = batch(detector.sample_rate)
    rows = [waveforms[i : i + 1, :n].clone() for i, n in enumerate(lengths)]
    before = copy.deepcopy(detector.state_dict())
    expected = [detector(row) for row in rows]
    with ThreadPoolExecutor(4) as pool:
        for got, wanted in zip(pool.map(detector, rows[::-1]), expected[::-1], strict=True):
            assert_agree(got, wanted)
    torch.testing.assert_close(detector.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(rows[0][0], waveforms[0, : lengths[0]])


def test_segments_are_sorted_apart_and_inside(detector):
    waveforms, lengths = batch(detector.sample_rate)
    rows, starts, ends = detector.segments(waveforms, lengths, pad=2.0, max_speech=0.7).T
    assert len(rows) > 3 and rows.dtype == torch.int64
    assert (starts >= 0).all() and (starts < ends).all() and (ends <= lengths[rows]).all()
    assert (ends - starts <= 0.7 * detector.sample_rate).all()
    assert ((rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (starts[1:] > ends[:-1]))).all()


def test_a_higher_threshold_finds_no_more_speech(detector):
    waveforms, lengths = batch(detector.sample_rate)
    low, high = (detector(waveforms, lengths, t).speech.sum() for t in (0.05, 0.95))
    assert high < low


def test_degenerate_audio_gives_no_segments(detector):
    empty = [torch.zeros(0, 100), torch.zeros(2, 0), noise(1, 1), noise(1, 200)]
    for waveforms in [*empty, torch.zeros(1, 9000), torch.full((2, 9000), 0.3)]:
        assert detector.segments(waveforms).shape == (0, 3)
        assert detector(waveforms).probs.isfinite().all()
    waveforms, lengths = batch(detector.sample_rate)
    found = detector.segments(waveforms, lengths * torch.tensor([0, 0, 1, 0]))
    assert set(found[:, 0].tolist()) == {2}


@pytest.mark.parametrize("name", [name for name in METHODS if not name.startswith("hybrid")])
def test_steady_noise_holds_no_speech(name):
    assert len(load(name).segments(noise(2, 160_000), min_silence=0.3)) == 0


def test_digital_silence_around_speech(detector):
    audio, [(start, end)] = scene(0, detector.sample_rate, 300, ("sentence",))
    audio[abs(audio) < 1e-10] = 0
    found = torchepd.detect(audio, detector.sample_rate, detector=detector)
    assert found and found[0].start > start - 0.3 and found[-1].end < end + 0.3


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_nan_and_infinity_are_errors(detector, device, bad):
    waveforms, lengths = batch(detector.sample_rate)
    waveforms = waveforms[2:].clone()
    waveforms[1, 1000] = bad
    with pytest.raises(ValueError, match=r"NaN or infinity \(row 1\)"):
        copy.deepcopy(detector).to(device).segments(waveforms.to(device), lengths[2:])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("energy", {"upper": 1.0}),
        ("ezc", {"search": 0}),
        ("dnezc", {"residue": 2}),
        ("cepstral", {"smoothing": 4}),
        ("mlr", {"sample_rate": 100}),
        ("hirsch", {"ceiling": 1}),
        ("histogram", {"frame_length": 0.001}),
        ("wavelet-mlr", {"combine": "mean"}),
        ("discrete-hmm", {"lag": 0}),
        ("two-hmm-adaptive", {"window": 4}),
        ("two-hmm-adaptive", {"level": 1.0}),
        ("two-hmm-adaptive", {"guard": 0}),
        ("two-hmm-adaptive", {"memory": -1}),
    ],
)
def test_a_bad_setting_is_named(name, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        checkpoints.build(name, **settings)


def test_forward_stays_on_the_device_and_never_waits(detector):
    with on_fake_cuda(copy.deepcopy(detector)) as moved:
        waveforms = torch.empty(3, 6000, device="cuda")
        out = moved(waveforms, torch.empty(3, dtype=torch.int64, device="cuda"))
    assert {t.device.type for t in out} == {"cuda"}
