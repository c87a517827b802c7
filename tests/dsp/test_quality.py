"""The quality figures, against audio whose noise, level, ceiling and band are made to order."""

import io

import numpy as np
import pytest
import soundfile
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tests.helpers import noise, padded
from tests.speech import scene
from torchepd.dsp.quality.figures import HIGHEST_SNR, LOWEST_SNR, Quality, figures
from torchepd.dsp.quality.profile import Profile, Profiler, frame_size, pooled, profile

CLEAN, SPANS = scene(snr=400)
CLEAN[abs(CLEAN) < 1e-12] = 0


def within(spans, count, rate):
    times = (np.arange(count) + 0.5) / rate
    return np.any([(start <= times) & (times < end) for start, end in spans or [(0, 0)]], 0)


def measured(audio, rate=16000, spans=SPANS, stretch=(0, 1000), probs=None):
    """Of one stretch, in seconds, of `(time,)` or `(channels, time)` audio."""
    own = pooled(profile(torch.tensor(np.atleast_2d(audio)).float(), rate))
    count = own.power.shape[1]
    speech = torch.tensor(within(spans, count, rate / frame_size(rate)))[None]
    probs = speech.float() if probs is None else probs(speech)
    edges = torch.tensor([[0, *(round(50 * time) for time in stretch)]])
    return Quality(*map(float, figures(own, speech, probs, torch.ones_like(speech), edges)))


def hiss(snr, count=CLEAN.size, pole=0.0, seed=0):
    own = signal.lfilter([1], [1, -pole], np.random.default_rng(seed).standard_normal(count))
    return own / own.std() * 0.05 * 10 ** (-snr / 20)


def stored(audio, container="WAV", subtype="PCM_16"):
    soundfile.write(file := io.BytesIO(), audio, 16000, subtype, format=container)
    return soundfile.read(io.BytesIO(file.getvalue()))[0]


def clipped(share):
    speech = CLEAN[within(SPANS, len(CLEAN), 16000)]
    return np.clip(CLEAN / np.quantile(abs(speech), 1 - share), -1, 1)


@pytest.mark.parametrize("pole", [0.0, 0.95])
@pytest.mark.parametrize("snr", [0, 10, 20, 30])
def test_snr_and_level_in_steady_noise(snr, pole):
    found = measured(CLEAN + hiss(snr, pole=pole))
    assert found.snr == pytest.approx(snr, abs=0.7)
    assert found.level == pytest.approx(10 * np.log10(0.05**2 * (1 + 10 ** (-snr / 10))), abs=0.4)


def test_offsets_are_no_noise_and_no_level():
    audio = CLEAN + hiss(30)
    for shifted in (audio + 0.1, [audio + 0.1, audio - 0.05]):
        assert measured(shifted)[:2] == pytest.approx(measured(audio)[:2], abs=0.1)


def test_only_the_pauses_nearby_count():
    seconds = len(CLEAN) / 16000
    audio = np.concatenate([CLEAN + hiss(30), hiss(-10, 5 * 16000), CLEAN + hiss(10)])
    audio[len(CLEAN) : len(CLEAN) + 8000] = hiss(30, 8000)
    audio[-len(CLEAN) - 8000 : -len(CLEAN)] = hiss(10, 8000)
    later = [(start + seconds + 5, end + seconds + 5) for start, end in SPANS]
    found = [measured(audio, spans=SPANS + later, stretch=span).snr for span in SPANS + later]
    assert found == pytest.approx([30] * 3 + [10] * 3, abs=0.8)


def test_digital_silence_is_the_pause_only_if_there_is_no_other():
    assert measured(CLEAN).snr == HIGHEST_SNR
    padded_noise = (CLEAN + hiss(10)) * within([(0.6, SPANS[-1][1] + 0.2)], len(CLEAN), 16000)
    assert measured(padded_noise).snr == pytest.approx(10, abs=0.7)


def test_speech_no_louder_than_the_pauses_has_the_lowest_snr():
    assert measured(hiss(0) * (1 - 0.5 * within(SPANS, len(CLEAN), 16000))).snr == LOWEST_SNR


def test_what_cannot_be_known_is_nan():
    def unknown(found):
        return {name for name, value in found._asdict().items() if np.isnan(value)}

    audio, of_speech = CLEAN + hiss(20), {"snr", "level", "clipped", "bandwidth"}
    assert unknown(measured(audio, spans=[(0, 100)])) == {"snr"}
    assert unknown(measured(audio, probs=lambda speech: speech * torch.nan)) == {"doubt"}
    assert unknown(measured(audio, spans=[])) == of_speech
    assert unknown(measured(audio[:100])) == unknown(measured(audio[:0])) == of_speech
    assert unknown(measured(0 * audio)) == of_speech - {"clipped"}


@pytest.mark.parametrize("gain", [1.0, 0.5, 0.05])
@pytest.mark.parametrize("share", [0.001, 0.02, 0.3])
def test_clipping_is_found_at_any_level(share, gain):
    dither = np.random.default_rng(0).triangular(-1, 0, 1, len(CLEAN)) / 2**15
    audio = stored(np.clip(clipped(share) * gain + dither, -1, 1 - 2**-15))
    assert measured(audio).clipped == pytest.approx(share, rel=0.05)


def test_clipping_of_one_sign_or_one_channel_is_found():
    ceiling = np.quantile(CLEAN[within(SPANS, len(CLEAN), 16000)], 0.99)
    audio = np.minimum(CLEAN, ceiling)
    for channels in (audio, -audio, [CLEAN, audio]):
        assert measured(channels).clipped == pytest.approx(0.01, rel=0.05)


def test_heavy_clipping_is_found_after_resampling_or_compression():
    audio = 0.5 * clipped(0.05)
    for changed, rate in [
        (soxr.resample(audio, 16000, 44100), 44100),
        (stored(audio, "OGG", "VORBIS"), 16000),
    ]:
        assert measured(changed, rate).clipped == pytest.approx(0.05, rel=0.4)


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_speech_that_only_touches_full_scale_is_not_clipped(rate):
    audio = soxr.resample(CLEAN + hiss(40), 16000, rate)
    for copies in (1, 5):
        assert measured(np.tile(audio / abs(audio).max(), copies), rate).clipped == 0


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 48000])
def test_bandwidth_is_that_of_the_source_at_any_rate(rate):
    audio = CLEAN + hiss(40)
    telephone = soxr.resample(audio, 16000, 8000)
    for raised in (
        soxr.resample(telephone, 8000, rate),
        signal.resample_poly(telephone, rate, 8000),
    ):
        assert 3400 <= measured((raised * 2**15).round() / 2**15, rate).bandwidth <= 4500
    wide = measured(soxr.resample(audio, 16000, rate), rate).bandwidth
    assert 0.9 * min(rate / 2, 8000) <= wide <= min(rate / 2, 8200)
    assert measured(scene(rate=rate)[0], rate).bandwidth >= 0.97 * rate / 2


def test_doubt_is_the_unsure_share_of_what_may_be_speech():
    def wavering(speech):
        return torch.where(torch.arange(speech.shape[1]) % 4 == 0, 0.6, 0.99) * speech + 0.005

    assert measured(CLEAN).doubt == 0
    assert measured(CLEAN, probs=wavering).doubt == pytest.approx(0.25, abs=0.01)
    assert measured(CLEAN, spans=[], probs=lambda speech: speech + 0.3).doubt == 1


def test_a_row_in_a_batch_has_the_figures_that_it_has_alone(any_device):
    rows = [CLEAN + hiss(5), clipped(0.02)[:64000], (CLEAN + hiss(25))[:40000]]
    batch, lengths = padded([torch.tensor(row).float() for row in rows], 0.0)
    speech = torch.tensor(within(SPANS, batch.shape[1] // 320, 50)).expand(3, -1)
    spans = torch.tensor([[0, 0, 1000], [1, 0, 1000], [2, 0, 1000]])
    counted = torch.arange(speech.shape[1]) < lengths[:, None] // 320
    others = (x.to(any_device) for x in (speech, speech.float() * counted, counted, spans))
    found = torch.stack(figures(profile(batch.to(any_device), 16000), *others), 1).cpu()
    np.testing.assert_allclose(found, [measured(row) for row in rows], rtol=1e-4)


@given(st.lists(st.integers(0, 30_000), max_size=4), st.sampled_from([8000, 11025]))
def test_pieces_give_the_profile_of_the_whole(sizes, rate):
    audio, profiler = noise(2, sum(sizes)), Profiler(rate, 2)
    for piece in audio.split(sizes, 1) if sizes else ():
        profiler.add(piece)
    for name, own, whole in zip(
        Profile._fields, profiler.finished(), profile(audio, rate), strict=True
    ):
        if name == "spectra":  # the last block's windows end with the last piece
            own, whole = own[:, :-1], whole[:, :-1]
        torch.testing.assert_close(own, whole, atol=0.02 if name == "clipped" else 1e-5, rtol=1e-4)


def test_hours_are_summed_in_parts_to_the_same_figures(monkeypatch):
    expected = measured(audio := clipped(0.02) + hiss(10))
    monkeypatch.setattr("torchepd.dsp.quality.figures._MOST_SUMMED", 0)
    assert measured(audio) == expected
