import numpy as np
import pytest
import pywt
import torch

import torchepd
from tests.speech import scene
from torchepd import plots
from torchepd.dsp.shrink import WaveShrink
from torchepd.hmm import GaussianMixture
from torchepd.plots.canvas import Figure
from torchepd.plots.recordings import shrink_thresholds

AUDIO, SPANS = scene(0, snr=20, names=("hello", "six"))


def bars(axes):
    paths = axes.collections[-1].get_paths()
    return np.array([(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in paths])


def test_detection_shows_what_each_detector_finds():
    names = ["hybrid", "dnhmm", "energy"]
    figure = plots.detection(AUDIO, 16000, detectors=names, reference=SPANS)
    wave, _, *lanes = figure.axes[:5]
    np.testing.assert_allclose(bars(wave), SPANS)
    for name, lane in zip(names, lanes, strict=True):
        found = torchepd.detect(AUDIO, 16000, detector=name)
        np.testing.assert_allclose(bars(lane), [segment[:2] for segment in found])
        probs = torchepd.load(name)(torch.from_numpy(AUDIO)[None]).probs[0]
        np.testing.assert_allclose(lane.lines[0].get_ydata(), probs, atol=1e-5)
    [states] = figure.axes[5:]  # only dnhmm's
    assert set(states.lines[0].get_ydata()) == {0, 1, 2}
    assert [label.get_text() for label in states.get_yticklabels()][:2] == ["silence", "speech"]


def test_integer_stereo_and_digital_silence_can_be_drawn():
    figure = plots.detection(np.zeros((2, 4410), np.int16), 44100, detectors={"a $": "energy"})
    assert figure.axes[0].get_xlim() == (0, 0.1) and len(bars(figure.axes[2])) == 0


@pytest.mark.parametrize("per_level", [False, True])
def test_the_thresholds_drawn_are_those_that_denoise(per_level):
    denoiser = WaveShrink(level=3, per_level=per_level, scale=0.8)
    approximation, *details = pywt.wavedec(AUDIO, "bior2.2", level=3)
    limits = shrink_thresholds(denoiser, details[::-1], len(AUDIO))
    shrunk = [pywt.threshold(d, t, "soft") for d, t in zip(details, limits[::-1], strict=True)]
    wanted = pywt.waverec([approximation, *shrunk], "bior2.2")[: len(AUDIO)]
    np.testing.assert_allclose(denoiser(torch.from_numpy(AUDIO)[None])[0], wanted, atol=1e-5)
    lanes = plots.wavelet_levels(AUDIO, 16000, denoiser=denoiser).axes[1:-1]
    drawn = [lane.collections[-1].get_segments()[1][0, 1] for lane in lanes]
    assert drawn == pytest.approx(limits, rel=1e-4)


def test_ellipses_lie_two_deviations_out():
    mixture = GaussianMixture(1, 3, covariance="full")
    covariance = torch.tensor([[4.0, 0.5, 1.5], [0.5, 2.0, 0.0], [1.5, 0.0, 1.0]])
    mixture.assign(torch.ones(1, 1), torch.tensor([[[1.0, 2.0, 3.0]]]), covariance[None, None])
    points = plots.ellipsoids(mixture, features=(2, 0)).axes[0].lines[0].get_xydata() - [3, 1]
    distances = (points @ np.linalg.inv([[1.0, 1.5], [1.5, 4.0]]) * points).sum(1)
    np.testing.assert_allclose(distances, 4.0, rtol=1e-4)


def test_ellipsoids_show_every_state_and_a_recordings_frames():
    panels = plots.ellipsoids("two-hmm", AUDIO, 16000).axes
    assert [axes.get_ylabel() for axes in panels] == ["feature 1", "feature 2"]
    assert len(panels[1].lines) == 1 + 6
    assert len(panels[1].lines[0].get_xdata()) == -(-len(AUDIO) // 64)
    solid = Figure().add_subplot(projection="3d")
    plots.ellipsoids("dnhmm-as-published", axes=solid)
    assert len(solid.collections) == 3 and solid.get_zlabel() == "feature 2"


def test_a_mixture_is_drawn_as_one_gaussian_of_its_moments():
    mixture = GaussianMixture(1, 2, components=2)
    means = torch.tensor([[[-1.0, 0.0], [3.0, 0.0]]])
    mixture.assign(torch.tensor([[0.75, 0.25]]), means, torch.eye(2).expand(1, 2, 2, 2))
    points = plots.ellipsoids(mixture, features=(0, 1)).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(points.max(0), [2 * (1 + 3) ** 0.5, 2], atol=1e-4)


def test_snr_curves_put_clean_audio_last():
    [axes] = plots.snr_curves({"a": {None: 99, 10: 80, 0: 50}}).axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 50], [10, 80], [20, 99]]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "10", "clean"]


def test_misalignment_has_starts_across_and_ends_up():
    axes = plots.misalignment([-0.1, 0, 0.1], [0, 0.05], [[9, 9], [5, 5], [1, 1]]).axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-100, 100), (0, 50))
    assert axes.collections[0].get_paths()[0].vertices[:, 0].min() > 50  # the lowest band
    with pytest.raises(ValueError, match="3 rows of 2"):
        plots.misalignment([-0.1, 0, 0.1], [0, 0.05], np.ones((2, 3)))
