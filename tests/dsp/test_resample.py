import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from tests.helpers import noise
from torchepd.dsp.resample import Resample, resample

RATES = [8000, 11025, 22050, 44100, 48000, 96000, 44101, 15999, 7919]


def tone(hertz, rate, count):
    return torch.sin(
        torch.arange(count, dtype=torch.float64) * (2 * math.pi * hertz / rate)
    ).float()


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("share", [0.02, 0.8])
def test_a_tone_keeps_its_amplitude_and_phase(rate, share):
    hertz = share * min(rate, 16000) / 2
    out = resample(tone(hertz, rate, rate + 1), rate, 16000)
    assert len(out) == math.ceil((rate + 1) * 16000 / rate)
    assert (out - tone(hertz, 16000, len(out)))[99:-99].abs().max() < 2e-3


@pytest.mark.parametrize("rate", [22050, 44100, 44101, 96000])
def test_what_would_alias_is_70_db_down(rate):
    assert resample(tone(8800, rate, rate), rate, 16000)[99:-99].abs().max() < 10 ** (-70 / 20)


def test_agrees_with_scipy_on_band_limited_noise():
    audio = resample_poly(noise(2000).numpy(), 6, 1)
    ours = resample(torch.from_numpy(audio), 48000, 16000).numpy()
    np.testing.assert_allclose(ours[30:-30], resample_poly(audio, 1, 3)[30:-30], atol=1e-2)


@given(st.sampled_from([*RATES, 16000]), st.lists(st.integers(0, 900), min_size=1, max_size=8))
def test_a_stream_gives_the_result_of_the_whole(rate, sizes):
    resampler, audio = Resample(rate, 16000), noise(2, sum(sizes))
    whole = resampler(audio)[0]
    done, parts = 0, []
    received = np.cumsum(sizes).tolist()
    for have, ready in [
        *((n, resampler.ready(n)) for n in received),
        (received[-1], whole.shape[1]),
    ]:
        start, stop = resampler.span(done, ready - done)
        parts.append(resampler.block(audio[:, start : min(stop, have)], start, done, ready - done))
        done = ready
    torch.testing.assert_close(torch.cat(parts, 1), whole)


@pytest.mark.parametrize("rate", [8000, 44100, 44101])
def test_an_impulse_reaches_no_further_than_the_support(rate):
    resampler, impulse = Resample(rate, 16000), torch.zeros(2001)
    impulse[1000] = 1
    touched = resampler(impulse)[0].nonzero() * rate / 16000
    assert (touched - 1000).abs().max() <= resampler.support + 1
    assert resampler.kernel.numel() < 100_000


@given(st.sampled_from([8000, 11025, 22050, 32000, 44100, 48000, 96000]), st.integers(0, 2000))
def test_bands_give_what_the_table_does(rate, first):
    resampler, audio = Resample(rate, 16000), noise(1 + first % 3, rate // 2)
    assert resampler.band_step > 0
    banded = resampler.block(audio[:, 7:], 7, first, 7000)
    resampler.band_step = 0
    torch.testing.assert_close(banded, resampler.block(audio[:, 7:], 7, first, 7000))


def test_long_rows_in_a_script_and_with_a_gradient():
    resampler, audio = Resample(44100, 16000), noise(1, 400_000).requires_grad_()
    [gradient] = torch.autograd.grad(torch.jit.script(resampler)(audio)[0].square().sum(), audio)
    resampler.band_step = 0
    [expected] = torch.autograd.grad(resampler(audio)[0].square().sum(), audio)
    torch.testing.assert_close(gradient, expected)


def test_leading_axes_and_empty_input():
    audio = noise(2, 3, 441)
    torch.testing.assert_close(
        resample(audio, 44100, 16000)[1, 2], resample(audio[1, 2], 44100, 16000)
    )
    assert resample(torch.zeros(2, 0), 44100, 16000).shape == (2, 0)
    assert resample(torch.zeros(0, 441), 44100, 16000).shape == (0, 160)


@pytest.mark.parametrize("rate", [0, -1, 44100.5, math.nan, math.inf])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(ValueError, match="positive whole number"):
        Resample(rate, 16000)


@pytest.mark.parametrize("rate", [44100, 44101])
def test_a_captured_graph_takes_other_lengths(rate):
    resampler, free = Resample(rate, 16000), torch.export.Dim.DYNAMIC
    graph = torch.export.export(resampler, (noise(2, 2000),), dynamic_shapes=({0: free, 1: free},))
    torch.testing.assert_close(graph.module()(noise(3, 4567)), resampler(noise(3, 4567)))
