"""The compiled mix and resampler, for each width of vector, against plain NumPy and torch."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchepd
from tests.recordings import speech
from torchepd import kernels
from torchepd.dsp.resample import Resample
from torchepd.kernels.cpu.mean_of_pair import mean_of_pair
from torchepd.kernels.cpu.resample import resample
from torchepd.kernels.llvm import compiler, loading


@pytest.fixture(params=[4, 8, 16], scope="class")
def _any_width(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "lanes", lambda: request.param)
        patch.setattr(loading, "loaded", {})
        yield


@pytest.mark.usefixtures("_any_width")
class TestWidths:
    @pytest.mark.parametrize("order", ["C", "F"])
    @pytest.mark.parametrize(("dtype", "scale"), [("f4", 1), ("i2", 2**15), ("i4", 2**31)])
    def test_the_mean_and_the_moments(self, dtype, scale, order):
        for length in (2, 7, 16, 1003):
            noise = np.random.default_rng(length).uniform(-1, 1, (2, length))
            rows = np.array(noise * scale, dtype, order=order)
            target = np.full(length + 1, 9, np.float32)
            moments = mean_of_pair(rows, target[:-1])
            x, y = rows.astype(np.float32) / scale
            np.testing.assert_array_equal(target, np.append((x + y) / 2, 9))
            x, y = x.astype(float), y.astype(float)
            np.testing.assert_allclose(moments, [length, sum(x), sum(y), x @ x, y @ y, x @ y])

    @pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
    def test_any_block_is_the_same_part_of_the_whole(self, rate):
        resampler = Resample(rate, 16000)
        rows = torch.randn(2, rate, generator=torch.Generator().manual_seed(0))
        whole = resample(resampler, rows, 0, 0, 16000)
        np.testing.assert_allclose(whole, resampler.double()(rows.double())[0], atol=3e-6)
        resampler = Resample(rate, 16000)

        @given(st.integers(0, 15999), st.integers(0, 16000))
        def check(first, count):
            count = min(count, 16000 - first)
            start, stop = resampler.span(first, count)
            part = resample(resampler, rows[:, start:stop], start, first, count)
            np.testing.assert_array_equal(part, whole[:, first : first + count])

        check()


@pytest.mark.parametrize("gain", [0.5, -0.5])
def test_a_machine_without_them_finds_the_same(monkeypatch, gain):
    rows = np.outer([1, gain], speech(0, 44100))
    expected = torchepd.detect(rows, 44100, detector="energy")
    monkeypatch.setattr(kernels, "enabled", False)
    assert expected
    np.testing.assert_allclose(torchepd.detect(rows, 44100, detector="energy"), expected, atol=1e-3)
