import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyannote.core import Segment, Timeline
from pyannote.metrics import detection
from sklearn.metrics import roc_auc_score

from torchepd.metrics import Scores, auc, endpoint_errors, grades

span = st.tuples(st.integers(0, 999), st.integers(1, 300)).map(
    lambda pair: (pair[0] / 100, (pair[0] + pair[1]) / 100)
)
spans = st.lists(span, min_size=1, max_size=5)


def annotation(pairs):
    return Timeline([Segment(*pair) for pair in pairs]).support().to_annotation()


@given(st.lists(st.tuples(spans, spans), min_size=1, max_size=3), st.sampled_from([0, 0.05, 0.5]))
def test_rates_agree_with_pyannote(recordings, collar):
    theirs = {
        "p_a": detection.DetectionAccuracy(collar=collar),
        "precision": detection.DetectionPrecision(collar=collar),
        "recall": detection.DetectionRecall(collar=collar),
        "f1": detection.DetectionPrecisionRecallFMeasure(collar=collar),
        "detection_error_rate": detection.DetectionErrorRate(collar=collar),
        "miss_rate": detection.DetectionCostFunction(collar, fa_weight=0.0, miss_weight=1.0),
        "false_alarm_rate": detection.DetectionCostFunction(collar, fa_weight=1.0, miss_weight=0.0),
    }
    scores = Scores(collar=collar)
    for reference, found in [*recordings, ([], [(1.0, 2.0)]), ([(1.0, 4.0)], [(2.0, 5.0)])]:
        scores.add(reference, found, 10.0)
        for metric in theirs.values():
            metric(annotation(reference), annotation(found), uem=Timeline([Segment(0, 10)]))
    ours = scores.summary()
    for name, metric in theirs.items():
        assert ours[name] == pytest.approx(abs(metric)), name


@given(st.lists(span, max_size=5), st.lists(span, max_size=5))
def test_lost_and_invented_segments_agree_with_a_count_of_frames(reference, found):
    def segments(pairs):
        frames = "".join(" x"[any(a < (i + 0.5) / 100 < b for a, b in pairs)] for i in range(1000))
        return [set(range(*run.span())) for run in re.finditer("x+", frames)]

    truth, guess = segments(reference), segments(found)
    scores = Scores()
    for _ in range(2):
        scores.add(reference, found, 10.0)
    counts = [scores.summary()[f"{k}_segments"] / 2 for k in ("true", "lost", "found", "invented")]
    lost = sum(not any(t & g for g in guess) for t in truth)
    invented = sum(not any(t & g for t in truth) for g in guess)
    assert counts == [len(truth), lost, len(guess), invented]


def test_the_papers_rates_in_a_worked_case():
    scores = Scores()
    scores.add([(2, 6)], [(3, 6.5), (8, 9)], 10)
    summary = scores.summary(tolerances=[0.5, 1.0])
    rates = [summary[name] for name in ("p_as", "p_an", "p_a", "p_b")]
    assert rates == pytest.approx([3 / 4, 4.5 / 6, 7.5 / 10, 9 / 16])
    assert [(row["starts"], row["ends"]) for row in summary["within"]] == [(0, 1), (1, 1)]
    assert (summary["median_start_error"], summary["median_end_error"]) == (1.0, 0.5)


def test_a_miss_fails_both_endpoints_and_no_speech_has_none():
    scores = Scores()
    scores.add([(0.5, 1.0)], [(0.55, 1.0)], 2)
    scores.add([(0.5, 1.0)], [(1.2, 1.5)], 2)
    scores.add([], [(0.5, 1.0)], 2)
    assert scores.within(0.05) == (0.5, 0.5)
    assert scores.summary()["grades"] == {"A": 0.25, "B": 0.25, "C": 0.0, "D": 0.5}


def test_endpoints_are_the_outermost_of_the_speech():
    found = [(0.0, 0.2), (0.9, 1.4), (3.5, 4.25), (5.0, 6.0)]
    assert endpoint_errors([(1.0, 2.0), (3.0, 4.0)], found) == pytest.approx((-0.1, 0.25))


@pytest.mark.parametrize(
    ("error", "grade"),
    [(0, "A"), (-0.04, "A"), (0.05, "B"), (0.09, "B"), (-0.1, "C"), (0.15, "C"), (0.16, "D")],
)
def test_grades_follow_the_papers_frames(error, grade):
    assert grades([error])[grade] == 1


def test_auc_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    speech = (np.arange(1000) >= 200) & (np.arange(1000) < 650)
    probs = 1 / (1 + np.exp(-4 * (rng.normal(size=1000) + speech)))
    for values in (probs, probs.round(1)):
        scores = Scores()
        scores.add([(4.0, 13.0)], [], 20.0, probs=values, frame_step=0.02)
        assert auc(speech, values) == pytest.approx(roc_auc_score(speech, values))
        assert scores.summary()["auc"] == pytest.approx(auc(speech, values), abs=1e-4)
    scores.add([(0, 1)], [], 2.0)
    assert math.isnan(scores.summary()["auc"])


def test_a_collar_hides_frames_from_the_auc_but_no_lost_segment_or_endpoint():
    late = np.repeat([0.1, 0.9, 0.1], [110, 100, 190])
    exact, lenient = Scores(), Scores(collar=0.25)
    for scores in (exact, lenient):
        scores.add([(1.0, 2.0), (3.0, 3.2)], [(1.1, 2.1)], 4.0, probs=late)
    assert (
        exact.summary()["auc"] < 0.9 and lenient.summary()["auc"] == lenient.summary()["p_a"] == 1
    )
    assert lenient.lost_segments == 1 and (lenient.errors == exact.errors).all()


@given(st.lists(st.tuples(spans, spans), min_size=1, max_size=3))
def test_each_recording_has_the_scores_that_it_would_have_alone(recordings):
    together, probs = Scores(collar=0.1), np.linspace(0, 1, 1000)
    for index, (reference, found) in enumerate(recordings):
        together.add(reference, found, 10.0, probs=probs, id=str(index))
    for index, row in enumerate(together.per_recording()):
        (alone := Scores(collar=0.1)).add(*recordings[index], 10.0, probs=probs)
        expected = {k.removeprefix("median_"): v for k, v in alone.summary().items()} | vars(alone)
        assert row.pop("id") == str(index)
        assert row == pytest.approx({name: expected[name] for name in row}, nan_ok=True)


def test_a_rate_of_nothing_is_nan():
    scores = Scores()
    scores.add([], [], 3.0)
    summary = scores.summary()
    assert summary["p_a"] == summary["p_an"] == 1
    assert all(math.isnan(summary[key]) for key in ("recall", "f1", "median_end_error"))


@pytest.mark.parametrize(
    "bad", [{"found": [(2, 1)]}, {"found": [(0, math.nan)]}, {"duration": -1}, {"probs": [1.5]}]
)
def test_nonsense_is_refused_and_not_counted(bad):
    scores = Scores()
    with pytest.raises(ValueError):
        scores.add(**{"reference": [(0, 1)], "found": [], "duration": 3} | bad)
    assert scores.recordings == scores.missed == 0
