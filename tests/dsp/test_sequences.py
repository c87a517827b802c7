"""Statistics, filters and runs, each against a plain loop or a library."""

from itertools import groupby

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noise
from torchepd.dsp import runs, smoothing, statistics
from torchepd.dsp.background import find_background, standardise

flag_lists = st.lists(st.booleans(), min_size=1, max_size=30)


@given(flag_lists, st.floats(0, 1), st.booleans())
def test_masked_statistics_match_numpy(flags, q, differentiable):
    mask = torch.tensor([flags]).unsqueeze(2)
    x = torch.where(mask, noise(1, len(flags), 2), torch.nan)
    kept = x[0, flags].numpy() if any(flags) else np.zeros((1, 2))
    x.requires_grad_(differentiable)
    ours = [
        *statistics.masked_mean_std(x, mask),
        statistics.masked_quantile(x, mask, 0.5),
        statistics.masked_quantile(x, mask, q),
    ]
    expected = [kept.mean(0), kept.std(0), np.median(kept, 0), np.quantile(kept, q, 0)]
    np.testing.assert_allclose(torch.cat(ours, 1)[0].detach(), expected, atol=1e-4)


def test_percentile_threshold_by_hand():
    x = torch.tensor([[7.0, 1, 9, 3, 0, 5, 8, 2, 6, 4, 99]])
    # The lowest 20% average 0.5, the highest 30% average 8.
    threshold = statistics.percentile_threshold(x, x < 99, 0.2, 0.3, 0.2)
    assert threshold.item() == pytest.approx(0.5 + 0.2 * 7.5)


def test_soft_histogram_by_hand():
    counts = statistics.soft_histogram(
        torch.tensor([-4, 0.25, 2, 7]), torch.tensor([1.0, 4, 1, 2]), 3
    )
    assert counts.tolist() == [4, 1, 3]


@given(st.integers(1, 20), st.sampled_from([1, 3, 11]))
def test_filters_match_scipy(length, size):
    x, lengths = noise(1, 20), torch.tensor([length])
    own = x[0, :length].numpy()
    middle = np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(own, size // 2, "edge"), size), 1
    )
    assert smoothing.median_filter(x, size, lengths)[0, :length].tolist() == middle.tolist()
    assert smoothing.median_filter(x > 0, size, lengths)[0, :length].tolist() == list(middle > 0)
    mean = scipy.ndimage.uniform_filter1d(own, size, mode="nearest")
    np.testing.assert_allclose(
        smoothing.moving_average(x, size, lengths)[0, :length], mean, atol=1e-6
    )


@given(st.integers(1, 70))
def test_scans_match_a_loop(steps):
    decay, x = noise(2, steps, 1, seed=1).sigmoid(), noise(2, steps, 3)
    scanned, averaged = smoothing.linear_scan(decay, x), smoothing.exponential_average(x, 0.9)
    state, average = 0, x[:, 0]
    for t in range(steps):
        state, average = decay[:, t] * state + x[:, t], 0.9 * average + 0.1 * x[:, t]
        torch.testing.assert_close((scanned[:, t], averaged[:, t]), (state, average))


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 5)), min_size=1, max_size=6))
def test_weighted_median_matches_repetition(pairs):
    values, weights = torch.tensor(pairs).float().T
    expected = values.repeat_interleave(weights.long()).median()
    assert smoothing.weighted_median(list(values), list(weights)) == expected


@given(st.lists(st.integers(0, 2), min_size=1, max_size=30))
@pytest.mark.parametrize("exporting", [False, True])
def test_runs_match_a_loop(exporting, levels):
    x = torch.tensor([levels])
    groups = [list(group) for _, group in groupby(levels, bool)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "exporting", lambda: exporting)
        lengths, bridged = runs.run_lengths(x > 0), runs.bridge(x > 0, 2)
    assert lengths[0].tolist() == [len(g) * bool(v) for g in groups for v in g]
    inner = range(1, len(groups) - 1)
    filled = [v > 0 or (i in inner and len(g) <= 2) for i, g in enumerate(groups) for v in g]
    assert bridged[0].tolist() == filled
    assert runs.run_sums(x, x > 0)[0].tolist() == [sum(g) for g in groups for _ in g]
    assert runs.hysteresis(x > 0, x > 1)[0].tolist() == [2 in g for g in groups for _ in g]
    near = [levels[max(t - 3, 0) : t + 2].count(2) for t in range(len(levels))]
    assert runs.count_near(x == 2, 3, 1)[0].tolist() == near


@pytest.mark.parametrize(("hiss", "first", "last"), [(0.02, 105, 200), (0.0, 100, 250)])
def test_the_background_is_the_hiss_if_there_is_one_else_the_silence(hiss, first, last):
    gains = torch.cat([torch.logspace(1, -1, 100), torch.full([100], hiss), torch.zeros(50)])
    lengths = torch.tensor([40_000])
    audio = standardise(noise(1, 40_000) * gains.repeat_interleave(160) + 0.5, lengths, 160)
    background, silent = find_background(audio, lengths, 160, 11)
    assert silent[0].tolist() == (gains == 0).tolist()
    assert background.sum() == background[0, first:last].sum() > 80
