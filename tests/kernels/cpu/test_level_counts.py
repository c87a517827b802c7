"""The compiled histogram against the plain one and NumPy's."""

import numpy as np
import pytest
import torch

from tests.helpers import noise
from torchepd.dsp.quality.clipping import _level_counts


def counted(frames):
    return _level_counts(frames, torch.stack([frames.amax(2), -frames.amin(2)], 1), 7, 0.4)


@pytest.mark.parametrize("shape", [(1, 1, 9), (3, 41, 221)])
def test_counts_match_numpy(shape, calls):
    frames = noise(*shape)
    rows = frames.flatten(1).double().numpy()
    expected = [[np.histogram(x / x.max(), 7, (0.4, 1))[0] for x in (row, -row)] for row in rows]
    np.testing.assert_array_equal(counted(frames), expected)
    np.testing.assert_array_equal(counted(frames.double()), expected)
    assert len(calls) == 1


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_a_row_without_sound_leaves_the_others_alone(value):
    frames = noise(3, 5, 20)
    expected = counted(frames)
    frames[1] = value
    assert torch.equal(counted(frames)[::2], expected[::2])
