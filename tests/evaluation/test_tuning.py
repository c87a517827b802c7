from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchepd
from tests.speech import scene
from torchepd.detectors.base import Detector
from torchepd.evaluation import Trial, evaluate, tune
from torchepd.evaluation.comparison import compare
from torchepd.evaluation.search import GRID, Search, decide
from torchepd.inference import blocks
from torchepd.inference.configure import configured
from torchepd.metrics import Scores

RATE, HOP = 1000, 10


class Told(Detector):
    """Each frame's first sample is its probability."""

    def __init__(self):
        super().__init__(sample_rate=RATE, hop=HOP, context=0)
        self.heard = []

    def score(self, waveforms, lengths):
        self.heard.append(waveforms.shape[1])
        return waveforms[:, ::HOP, None]

    def decide(self, scores, frames, threshold):
        return scores[..., 0], scores[..., 0] > threshold


def made_up(seed, seconds=20, **habit):
    """Random frames, labelled as the options `habit` would."""
    rng = np.random.default_rng(seed)
    probs = np.repeat(rng.random(400) ** 2, HOP * rng.integers(3, 40, 400))[: seconds * RATE]
    found = torchepd.detect(probs.astype(np.float32), RATE, detector=Told(), **habit)
    return Trial(f"{seed:02}", probs.astype(np.float32), RATE, [span[:2] for span in found])


@given(
    st.fixed_dictionaries({name: st.sampled_from(values) for name, values in GRID.items()}),
    st.sampled_from([0.0, 0.2]),
    st.sampled_from([0.5, 3.0]),
)
def test_the_search_costs_what_evaluate_scores(options, collar, miss_cost):
    trials = [made_up(seed, seconds, min_silence=0.4) for seed, seconds in enumerate([9, 0, 3, 10])]
    decided = [decide(Told(), trial, GRID["threshold"]) for trial in trials]
    costs = Search(Told(), decided, GRID, miss_cost, collar).costs(options)
    [result] = evaluate({"": configured(Told(), **options)}, trials, collar=collar)
    rows = result.scores.per_recording()
    assert costs == pytest.approx([miss_cost * r["missed"] + r["false_alarm"] for r in rows])


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live", "energy", "dnhmm", "two-hmm"])
def test_the_decisions_are_the_detectors_own_at_each_threshold(name):
    detector, (audio, spans) = configured(name, min_level=-28), scene(snr=8)
    trial = Trial("", audio, 16000, spans).at(detector.sample_rate)
    found = decide(detector, trial, [0.05, 0.95]).speech.T
    own = [detector(torch.tensor(trial.audio)[None], None, t).speech[0] for t in (0.05, 0.95)]
    assert torch.equal(found, torch.stack(own)) and not torch.equal(*own)


def test_a_long_recording_is_heard_once_in_blocks():
    detector, probs = Told(), np.random.default_rng(0).random(blocks.BLOCK + 500, np.float32)
    found = decide(detector, Trial("", probs, RATE, []), [0.2, 0.7]).speech
    assert np.array_equal(found, probs[::HOP, None] > np.float32([0.2, 0.7]))
    assert len(detector.heard) == 2 and sum(detector.heard) == len(probs)


def test_it_finds_the_labellers_habit():
    habit = {"threshold": 0.3, "min_silence": 0.5, "min_speech": 0.15, "pad": 0.1, "pad_end": 0.2}
    detector = Told()
    tuning = tune([made_up(seed, **habit) for seed in range(6)], detector=detector)
    assert tuning.adopted and tuning.best == habit and detector.threshold == 0.5
    assert {name: getattr(tuning.detector, name) for name in habit} == habit
    assert tuning.comparison.gain == pytest.approx(1 - tuning.comparison.before.summary()["p_a"])


def test_the_search_comes_near_brute_force():
    grid = {name: values[1:8:2] for name, values in GRID.items()}
    trials = [made_up(seed, threshold=0.15 + 0.1 * seed, pad=0.04 * seed) for seed in range(4)]
    search = Search(Told(), [decide(Told(), t, grid["threshold"]) for t in trials], grid, 1.0, 0.0)
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    least = min(search.costs(point).sum() for point in points)
    for start in points[::200]:
        assert search.costs(search.best(start, np.ones(4, bool))).sum() < 1.05 * least


def test_a_gain_on_one_recording_alone_is_not_trusted():
    trials = [made_up(0, 60, threshold=0.1), made_up(1, 5), made_up(2, 5)]
    tuning = tune(trials, detector=Told())
    assert tuning.best["threshold"] == 0.1 and tuning.comparison.gain < 0
    assert not tuning.adopted and tuning.detector.threshold == 0.5
    assert not tune(trials[:1], detector=Told()).adopted


def test_a_dearer_miss_loses_less_speech_and_given_options_stay():
    trials = [made_up(seed, threshold=0.2 + 0.1 * seed) for seed in range(6)]
    cheap, dear = (tune(trials, detector=Told(), miss_cost=c, pad=0.04) for c in (0.2, 5))
    assert dear.comparison.after.missed < cheap.comparison.after.missed / 2
    assert dear.best["pad"] == dear.best["pad_end"] == dear.detector.pad == 0.04


def test_with_equal_lengths_the_interval_is_that_of_a_paired_t_test():
    before, after = Scores(), Scores()
    errors = np.random.default_rng(0).uniform(0, 4, (2, 7))
    for missed, false in errors.T:
        before.add([(0, 5)], [(missed, 5)], 10)
        after.add([(0, 5)], [(0, 5 + false)], 10)
    expected = stats.ttest_rel(2 * errors[0] / 10, errors[1] / 10).confidence_interval()
    assert compare(before, after, 2).interval == pytest.approx(tuple(expected), rel=0.01)


@pytest.mark.parametrize(
    "bad", [{"miss_cost": 0}, {"collar": -1}, {"pad": -1}, {"threshold": 1}, {"recordings": []}]
)
def test_nonsense_is_refused(bad):
    with pytest.raises(ValueError):
        tune(**{"recordings": [made_up(0)], "detector": Told()} | bad)
