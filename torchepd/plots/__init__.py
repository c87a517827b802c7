"""Pictures, as Matplotlib figures (the `plot` extra). None needs a display or touches pyplot."""

from torchepd.plots.canvas import save
from torchepd.plots.models import ellipsoids
from torchepd.plots.recordings import detection, wavelet_levels
from torchepd.plots.results import misalignment, snr_curves

__all__ = ["detection", "ellipsoids", "misalignment", "save", "snr_curves", "wavelet_levels"]
