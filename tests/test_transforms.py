import copy
import functools
import pickle

import numpy as np
import pytest
import torch
import torchaudio.transforms as T
from torch import nn
from torch.utils.data import DataLoader

import torchepd
from tests.helpers import padded, saved_script
from tests.speech import scene
from torchepd.detectors import METHODS
from torchepd.dsp import mfcc
from torchepd.dsp.shrink import WaveShrink
from torchepd.transforms import MFCC, RemoveSilence, Trim, WaveletDenoise

RATE = 22050
MAKERS = {
    "trim": lambda: Trim(RATE),
    "remove": lambda: RemoveSilence(RATE),
    "shorten": lambda: RemoveSilence(RATE, detector="energy", max_pause=0.1, pad_end=0.1),
    "denoise": WaveletDenoise,
    "mfcc": lambda: MFCC(RATE, delta_order=1),
}
every = pytest.mark.parametrize("name", MAKERS)
# Trim shares RemoveSilence's code, and is scripted in a pipeline below.
every_script = pytest.mark.parametrize("name", ["remove", "shorten", "denoise", "mfcc"])


@functools.cache
def made(name):
    return MAKERS[name]()


@functools.cache
def scripted(name):
    return saved_script(made(name))


def clip(seed=0):
    return torch.from_numpy(scene(seed, RATE, names=("hello", "seven"))[0])


def pipeline():
    return nn.Sequential(Trim(RATE), T.Resample(RATE, 16000), T.MelSpectrogram(n_mels=40))


@pytest.mark.parametrize("ends", ["both", "start", "end"])
def test_trim_cuts_the_chosen_ends_at_the_true_speech(ends):
    audio, spans = scene(0, RATE, names=("hello", "seven"))
    waveform = torch.from_numpy(audio)
    kept = Trim(RATE, ends=ends, pad=0.0)(waveform)
    start = kept.storage_offset()
    assert torch.equal(kept, waveform[start : start + len(kept)])
    if ends == "end":
        assert start == 0
    else:
        assert start / RATE == pytest.approx(spans[0][0], abs=0.15)
    if ends == "start":
        assert start + len(kept) == len(audio)
    else:
        assert (start + len(kept)) / RATE == pytest.approx(spans[-1][1], abs=0.15)


def test_remove_silence_keeps_what_detect_finds():
    waveform = clip()
    found = torchepd.detect(waveform, RATE)
    assert len(found) == 2
    spans = [(np.ceil(s.start * RATE - 1e-6), np.floor(s.end * RATE + 1e-6)) for s in found]
    expected = torch.cat([waveform[int(start) : int(end)] for start, end in spans])
    assert torch.equal(made("remove")(waveform), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int16, torch.uint8])
def test_max_pause_shortens_the_pauses_and_no_joint_clicks(dtype):
    drift = torch.linspace(-0.6, 0.6, len(clip()))  # so that the two sides of a joint differ
    scale, rest = {torch.int16: (32768, 0), torch.uint8: (128, 128)}.get(dtype, (1, 0))
    audio = ((0.5 * clip() + drift) * scale + rest).to(dtype).repeat(2, 1)
    untouched = audio.clone()
    (start, end), (later, last) = made("remove").with_spans(audio)[1].tolist()
    kept, spans = RemoveSilence(RATE, max_pause=0.2).with_spans(audio)
    assert spans.tolist() == [[start, end + RATE // 10], [later - RATE // 10, last]]
    plain, joint = torch.cat([audio[:, a:b] for a, b in spans], 1), spans[0, 1] - start
    changed = (kept != plain).any(0).nonzero() - joint
    assert kept.dtype == dtype and -RATE / 200 <= changed.min() < 0 < changed.max() < RATE / 200
    hard, soft = (x[0, joint - 200 : joint + 200].float().diff().abs().max() for x in (plain, kept))
    assert soft < 0.02 * scale < hard
    assert torch.equal(RemoveSilence(RATE, max_pause=9)(audio), untouched[:, start:last])
    assert torch.equal(audio, untouched)


def test_channels_are_cut_alike_and_pcm_stays_pcm():
    mono = (clip() * 32768).to(torch.int16)
    kept = made("trim")(torch.stack([mono, -mono, 0 * mono, mono]).view(2, 2, -1))
    assert kept.dtype == torch.int16
    assert kept.shape[:2] == (2, 2)
    assert torch.equal(kept[0, 1], -made("trim")(mono))


@pytest.mark.parametrize("cutter", [Trim, RemoveSilence])
@pytest.mark.parametrize("quiet", [torch.zeros(2, 9000), torch.ones(1, 9000), torch.zeros(2, 0)])
def test_what_speech_free_input_gives(cutter, quiet):
    assert cutter(RATE)(quiet).shape == (len(quiet), 0)
    assert torch.equal(cutter(RATE, no_speech="keep")(quiet), quiet)
    with pytest.raises(ValueError, match="no speech"):
        cutter(RATE, no_speech="raise")(quiet)


@every
@pytest.mark.parametrize("channels", [(), (2,)])
def test_a_batch_gives_each_rows_own_result(name, channels, device):
    transform = copy.deepcopy(made(name)).to(device)
    rows = [clip(1), 0.01 * clip(2)[:40000], torch.zeros(3000)]
    batch, sizes = padded(rows)
    batch = (batch.unsqueeze(1).repeat(1, 2, 1) if channels else batch).to(device)
    together, lengths = transform.batched(batch, sizes)
    assert together.device == lengths.device == batch.device
    for index, row in enumerate(rows):
        alone = transform(batch[index, ..., : len(row)])
        torch.testing.assert_close(together[index, ..., : lengths[index]], alone, atol=1e-3, rtol=0)
        assert not together[index, ..., lengths[index] :].any()


@every_script
def test_a_saved_script_agrees(name):
    stereo = torch.stack([clip(), 0.5 * clip()])
    torch.testing.assert_close(scripted(name)(stereo), made(name)(stereo))
    lengths = torch.tensor([30000, 50000])
    expected = made(name).batched(stereo, lengths)
    torch.testing.assert_close(scripted(name).batched(stereo, lengths), expected)


@every_script
@pytest.mark.parametrize("form", [made, scripted])
def test_autocast_changes_nothing(name, form):
    stereo, transform = 3000 * torch.stack([clip(), clip()]), form(name)
    expected = transform(stereo)
    with torch.autocast("cpu", torch.float16):  # which this level would overflow
        for _ in range(2):  # a script is optimised after its first call
            torch.testing.assert_close(transform(stereo), expected, atol=2e-2, rtol=0)


@pytest.mark.parametrize("name", ["trim", "remove"])
def test_gradients_reach_exactly_the_kept_samples(name):
    waveform = clip().requires_grad_()
    kept = made(name)(waveform)
    kept.sum().backward()
    assert set(waveform.grad.tolist()) == {0.0, 1.0}
    assert torch.equal(waveform[waveform.grad > 0], kept)


def test_a_fade_passes_its_gain_as_the_gradient():
    waveform = clip().requires_grad_()
    kept = made("shorten")(waveform)
    kept.sum().backward()
    assert ((waveform.grad > 0) & (waveform.grad < 1)).any()
    torch.testing.assert_close((waveform * waveform.grad)[waveform.grad > 0], kept)


def test_denoise_and_mfcc_are_the_dsp_modules_and_pass_gradients():
    waveform = clip()[None].requires_grad_()
    features = nn.Sequential(WaveletDenoise(mode="hard"), MFCC(RATE, coefficients=7))(waveform)
    expected = mfcc.MFCC(RATE, coefficients=7)(WaveShrink(mode="hard")(waveform))[0]
    torch.testing.assert_close(features, expected.transpose(1, 2))
    features.sum().backward()
    assert waveform.grad.isfinite().all()
    assert waveform.grad.any()


@torch.jit.optimized_execution(False)
def test_a_script_can_be_frozen():
    with torch.jit.optimized_execution(True):  # which freezing needs
        frozen = torch.jit.freeze(copy.deepcopy(scripted("shorten")).eval())
    assert torch.equal(frozen(clip()), made("shorten")(clip()))


def test_a_torchaudio_pipeline_scripts_and_moves(device):
    steps, waveform = pipeline().to(device), clip()[None].to(device)
    expected = steps(waveform)
    assert expected.shape[:2] == (1, 40)
    torch.testing.assert_close(torch.jit.script(steps)(waveform), expected)
    assert steps.double()(waveform.double()).shape == expected.shape


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_pipeline_runs_in_loader_workers(start):
    steps = nn.Sequential(RemoveSilence(RATE), WaveletDenoise(), *pipeline())
    clips = [clip(0), clip(1)]
    expected = [steps(waveform) for waveform in clips]
    loader = DataLoader(
        clips, batch_size=None, collate_fn=steps, num_workers=1, multiprocessing_context=start
    )
    torch.testing.assert_close(list(loader), expected)


def test_options_do_not_reach_the_callers_detector():
    detector = torchepd.load("energy")
    wide = Trim(RATE, detector=detector, pad=0.3)
    assert detector.pad < 0.3
    assert len(wide(clip())) > len(Trim(RATE, detector=detector)(clip())) > 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Trim(RATE, ends="front"), "ends"),
        (lambda: Trim(RATE, no_speech="drop"), "no_speech"),
        (lambda: Trim(RATE, threshold=2), "threshold"),
        (lambda: RemoveSilence(max_pause=-1), "max_pause"),
        (lambda: RemoveSilence(-1), "sample rate"),
        (lambda: made("trim")(torch.tensor(1.0)), "time"),
        (lambda: made("mfcc")(torch.tensor(1.0)), "time"),
        (lambda: made("trim")(torch.full([2, 9000], float("nan"))), "NaN"),
        (lambda: made("trim")(torch.full([9000], float("inf"))), "infinity"),
        (lambda: made("trim").batched(torch.zeros(2, 9), torch.tensor([3, 10])), "lengths"),
    ],
)
def test_wrong_usage_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("form", [made, scripted])
@torch.jit.optimized_execution(False)
def test_each_kept_sample_maps_back_to_itself(form):
    remove = form("remove")
    rows = [clip(1), clip(2)[:40000], torch.zeros(3000)]
    batch, sizes = padded(rows, 0.0)
    short, lengths, spans = remove.batched_with_spans(batch, sizes)
    assert spans.shape == (3, 2, 2) and lengths[0] > lengths[1] > lengths[2] == 0
    times = (torch.arange(short.shape[1]) / RATE).expand(3, -1)
    samples = (remove.original_times(times, spans) * RATE).round().long()
    for row, own, kept, length in zip(batch, samples, short, lengths, strict=True):
        assert torch.equal(row[own[:length]], kept[:length])
    alone, own_spans = remove.with_spans(rows[0])
    assert torch.equal(alone, short[0]) and torch.equal(own_spans, spans[0])


def test_times_at_a_join_and_outside_the_audio():
    remove, spans = made("remove"), torch.tensor([[1, 2], [5, 7], [7, 7]]) * RATE
    times = torch.tensor([-1, 0, 1, 1.5, 3, 9])
    assert remove.original_times(times, spans).tolist() == [1, 1, 5, 5.5, 7, 7]
    assert remove.original_times(times, spans, end=True).tolist() == [1, 1, 2, 5.5, 7, 7]
    assert remove.original_times(torch.tensor(float("nan")), spans).isnan()
    assert remove.original_times(torch.zeros(0, 2), spans).shape == (0, 2)
    assert remove.batched_with_spans(torch.zeros(0, 9))[2].shape == (0, 1, 2)
    with pytest.raises(ValueError, match="times must be"):
        remove.original_times(times, spans[None])


def test_trim_maps_back_too_and_takes_a_floor():
    kept, spans = made("trim").with_spans(clip())
    start = made("trim").original_times(torch.tensor(0), spans)
    assert start * RATE == pytest.approx(kept.storage_offset())
    assert len(Trim(RATE, min_level=-40)(clip())) > 0 == len(Trim(RATE, min_level=-10)(clip()))


@torch.jit.optimized_execution(False)
def test_scripting_stores_no_float64_and_leaves_the_original_usable(simulated):
    trim = Trim(RATE, detector="dnhmm")
    steps, buffers = nn.Sequential(trim), list(dict(trim.named_buffers()))
    script = torch.jit.script(steps)
    assert list(dict(trim.named_buffers())) == buffers
    assert len(steps.state_dict()) == len(trim.state_dict())
    expected = pickle.loads(pickle.dumps(steps))(clip())
    with torch.autocast("cpu"):
        assert torch.equal(script(clip()), expected)
    simulated.float64 = False
    for module in (steps, script):
        assert {b.device.type for b in module.to(simulated.device).buffers()} == {"privateuseone"}


def test_a_script_holds_neither_the_detectors_code_nor_its_weights_twice():
    script = copy.deepcopy(scripted("remove")).double()
    inlined = [len(x.inlined_graph.findAllNodes("aten::fft_rfft")) for x in (script, script.finder)]
    assert inlined[0] == inlined[1] > 0  # optimising the twin's code too would take seconds
    weights = {weight.data_ptr() for weight in script.finder.parameters()}
    assert weights and weights <= {buffer.data_ptr() for buffer in script.wide_finder.buffers()}


@pytest.mark.parametrize("detector", METHODS)
def test_no_detector_holds_float64(detector):
    trim = Trim(RATE, detector=detector).__prepare_scriptable__()
    assert torch.float64 not in {part.dtype for part in (*trim.buffers(), *trim.parameters())}
