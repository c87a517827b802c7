"""The hybrids' losses for whole words and for onsets, against plain loops."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import softplus

from torchepd import checkpoints
from torchepd.training.data import SILENCE, SPEECH, UNKNOWN
from torchepd.training.hybrids import task
from torchepd.training.scenes.supply import Scenes


@given(st.lists(st.sampled_from([SILENCE, SPEECH, UNKNOWN]), min_size=7, max_size=40))
def test_each_stretch_of_speech_costs_what_its_best_frames_do(labels):
    logits = 3 * torch.randn(len(labels), generator=torch.Generator().manual_seed(len(labels)))
    smooth = [logits[max(at - 3, 0) : at + 4].mean() for at in range(len(labels))]
    stretches = itertools.groupby(zip(labels, smooth, strict=True), lambda pair: pair[0])
    best = [max(x for _, x in frames) for label, frames in stretches if label == SPEECH]
    expected = sum(float(softplus(-x)) for x in best) * task.WORD / len(labels)
    found = task.omission_loss(logits[None], torch.tensor([labels]))
    assert float(found) == pytest.approx(expected, abs=1e-4)


def test_a_late_onset_costs_more_than_a_lapse_within_a_word():
    labels = torch.zeros(1, 200, dtype=torch.int8)
    labels[0, 80:140] = SPEECH
    right = 20 * labels[:, 1::2].float() - 10

    def with_lapse(step):
        return task.early_loss(right.index_fill(1, torch.tensor([step, step + 1]), -10), labels)

    assert task.early_loss(right, labels) < 1e-3
    assert with_lapse(40) > 3 * with_lapse(55) > 0.1


def test_the_early_output_knows_nothing_of_later_audio():
    torch.manual_seed(0)
    live, bands = checkpoints.build("hybrid-live", early=True), torch.randn(1, 60, 64)
    changed = torch.cat([bands[:, :40], torch.randn(1, 20, 64)], 1)
    before, after = (
        task.scored(live, Scenes(x, torch.ones(1, 60, 1), torch.zeros(1, 60)), False)[1][0, :, 0]
        for x in (bands, changed)
    )
    assert len(before) == 30 and torch.equal(before[:20], after[:20]) and before[20] != after[20]
