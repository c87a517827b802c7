"""The papers' own forms: the detectors' contract, and each paper's steps written out again."""

import numpy as np
import pytest
import pywt
import torch
from scipy.ndimage import median_filter

import torchepd
from tests.detectors import test_contract as contract
from tests.hmm.problems import every_path, in_hmmlearn
from tests.speech import scene
from torchepd.checkpoints import build
from torchepd.detectors import AS_PUBLISHED, METHODS, PUBLISHED
from torchepd.detectors.published.two_hmm import windowed_expectations


@pytest.fixture(params=list(PUBLISHED))
def detector(request):
    return contract.load(request.param)


test_shapes = contract.test_output_shapes_and_ranges
test_batches = contract.test_a_row_does_not_depend_on_its_batch
test_copies = contract.test_scripted_and_reloaded_copies_agree
test_degenerate_audio = contract.test_degenerate_audio_gives_no_segments
test_devices = contract.test_forward_stays_on_the_device_and_never_waits


def published(name):
    return contract.load(name + AS_PUBLISHED)


def word(rate, snr=25, names=("hello",)):
    audio, spans = scene(3, rate, snr, names)
    return torch.from_numpy(audio)[None], spans


def test_every_papers_method_has_one():
    assert {name + AS_PUBLISHED for name in METHODS if "hybrid" not in name} == set(PUBLISHED)


def test_it_marks_a_word_and_little_else(detector):
    audio, [(start, end)] = word(detector.sample_rate)
    speech = detector(audio).speech[0]
    times = (torch.arange(len(speech)) + 0.5) * detector.hop / detector.sample_rate
    within = (times > start) & (times < end)
    name = torchepd.checkpoints.method_of(detector)
    if name.startswith("wavelet"):  # it sees no fall, so only the word's start is known
        assert float(times[speech][0]) == pytest.approx(start, abs=0.1)
    else:
        assert speech[within].float().mean() > (0.3 if name.startswith("voiced") else 0.7)  # vowels
    most = 0.6 if name.startswith("dnezc") else 0.25  # one stray coefficient moves its end
    assert speech[~within].float().mean() < most
    assert (detector.min_speech, detector.min_silence, detector.pad) == (0, 0, 0)


def test_ezc_reports_only_the_outermost_ends():
    audio, spans = word(16000, names=("hello", "seven"))
    [found] = torchepd.detect(audio, 16000, detector="ezc-as-published")
    assert found[:2] == pytest.approx((spans[0][0], spans[1][1]), abs=0.1)


@pytest.mark.parametrize("name", ["energy", "ezc", "discrete-hmm"])
def test_the_opening_frames_are_taken_for_the_noise(name):
    audio, _ = word(16000)
    audio[:, :4000] = 0.3 * torch.randn(4000, generator=torch.Generator().manual_seed(0))
    assert not published(name)(audio).speech[0, 30:].any()
    assert torchepd.load(name)(audio).speech[0, 30:].any()


@pytest.mark.parametrize("name", ["hmmseg", "dnhmm"])
def test_the_chain_keeps_the_inner_states_of_hmmlearns_path(name):
    detector, (audio, _) = published(name), word(16000, names=("hello", "six"))
    model, theirs = detector.hmm, in_hmmlearn(detector.hmm)
    path = theirs.predict(detector.features(audio, torch.tensor([audio.shape[1]]))[0].numpy())
    assert path[-1] == model.outputs - 1 and set(np.diff(path)) <= {0, 1, 2}
    assert detector(audio).speech[0].tolist() == ((path > 0) & (path < path[-1])).tolist()


@pytest.mark.parametrize(("name", "level"), [("two-hmm", 0.2), ("two-hmm-adaptive", 0.05)])
def test_two_hmms_decide_by_the_percentile_threshold_even_in_pure_noise(name, level):
    detector = published(name)
    audio = torch.randn(1, 12800, generator=torch.Generator().manual_seed(0))
    features = detector.features(audio, torch.tensor([12800]))
    criterion = detector.criterion(features, torch.tensor([400]))[0].numpy()
    low, high = np.sort(criterion)[:60].mean(), np.sort(criterion)[-60:].mean()
    decisions = median_filter(1 * (criterion > low + level * (high - low)), 11, mode="nearest")
    assert decisions.any() and detector(audio).speech[0].tolist() == (decisions > 0).tolist()


def test_windowed_expectations_sum_over_all_paths():
    rng = np.random.default_rng(0)
    scores, counts = rng.normal(0, 3, (6, 3)), rng.uniform(1, 9, (3, 3))
    totals, taken = windowed_expectations(torch.tensor(scores[None]), torch.tensor(counts[None]), 5)
    arcs, initial = counts / counts.sum(1, keepdims=True), counts.sum(1) / counts.sum()
    for first in range(2):
        mass = np.zeros((3, 3))
        for path, weight in every_path(scores[first : first + 5], arcs, initial):
            mass[path[2], path[3]] += weight
        assert 5 * totals[0, first] == pytest.approx(np.log(mass.sum()))
        np.testing.assert_allclose(taken[0, first], mass / mass.sum())


def log_variances_by_loop(segments):
    """Steps 2 to 5 of the wavelet paper, summed over the levels."""
    totals, noises = [], {}
    for segment in segments:
        signal, total = segment, 0.0
        for level in range(5):
            signal, detail = pywt.dwt(signal, "db8")
            energy = detail**2
            low = [e for i, e in enumerate(energy[1:-1]) if e == energy[i : i + 3].min()]
            heard = np.minimum(energy, np.mean(low)).mean()
            noises[level] = 0.986 * noises.get(level, heard) + 0.014 * heard
            energy = np.maximum(energy - 1.2 * noises[level], 0.01 * energy)
            padded, medians = np.pad(energy, (2, 3)), []
            for n, a in enumerate(np.round(energy / energy.std()).astype(int)):
                votes = np.sort(np.repeat(padded[n : n + 6], [2, 3, a | 1 if a else 8, 3, 2, 2]))
                medians.append(votes[(len(votes) - 1) // 2])
            total += np.log(np.mean(medians))
        totals.append(total)
    return np.array(totals)


def test_the_wavelet_statistic_matches_a_loop():
    audio = np.random.default_rng(0).normal(size=1600) * np.linspace(1, 4, 1600)
    segments = [audio[80 * k - 88 :][:256] for k in np.arange(20).clip(2, 16)]
    logs = log_variances_by_loop(segments)
    changes = np.diff(logs, prepend=logs[0])
    expected = np.maximum((changes - changes.mean()) / changes.std(), 0)
    detector = build("wavelet-mlr-as-published").double()
    ours = detector.measure(torch.tensor(audio[None]), torch.tensor([1600]), None, None)
    np.testing.assert_allclose(ours[0, 1:, 0], expected[:-1], atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (14, 30)),
        ({"correct": False}, (20, 30)),
        ({"falls": True, "correct": False}, (20, 45)),
        ({"strength": 0.0, "correct": False}, (5, 50)),
    ],
)
def test_the_peaks_alone_place_a_word(settings, expected):
    scores = torch.zeros(1, 60, 2)
    scores[0, 5:8, 0] = torch.tensor([1.0, 0.4, 0.6])  # the only valley, so the threshold is 0.4
    scores[0, [14, 20, 30, 50], 0] = torch.tensor([0.3, 4.0, 3.0, 0.5])
    scores[0, 45, 1] = 3.0
    detector = build("wavelet-mlr-as-published", **settings)
    speech = detector.decide(scores, torch.tensor([60]), 0.5)[1][0]
    assert speech.nonzero()[:, 0].tolist() == list(range(*expected))


def test_each_voiced_region_has_one_centre():
    detector, (audio, _) = published("voiced"), word(8000, names=("sentence",))
    regions, centres = detector.segments(audio)[:, 1:], detector.centres(audio)[:, 1]
    assert len(regions) == len(centres) > 3
    assert ((regions[:, 0] <= centres) & (centres < regions[:, 1])).all()
