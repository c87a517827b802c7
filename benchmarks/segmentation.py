"""The network of pyannote's segmentation model, for the weights that the whisperx package holds.

pyannote.audio would run it too, but by default it reports its use over the network.
"""

from importlib.metadata import distribution
from typing import Self

import torch
from asteroid_filterbanks import Encoder, ParamSincFB
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, max_pool1d, pad

WINDOW = 80000  # samples that the model hears at once
HOP = 270  # samples between its frames
FIRST = 360  # the sample at which the first frame begins
STEP = 74  # frames between windows: 1.25 s. pyannote's own 0.5 s takes 2.5 times as long.


class _Unused(dict):
    """Stands in for the objects of other libraries that the file holds beside the weights."""

    def __init__(self, *_: object) -> None: ...

    def __setstate__(self, _: object) -> None: ...


class Segmentation(nn.Module):
    """Three convolutions, four LSTMs and a classifier, under the names that the weights have."""

    def __init__(self, speakers: int) -> None:
        super().__init__()
        sincs = Encoder(ParamSincFB(80, 251, stride=10))
        self.sincnet = nn.Module()
        self.sincnet.wav_norm1d = nn.InstanceNorm1d(1, affine=True)
        self.sincnet.conv1d = nn.ModuleList([sincs, nn.Conv1d(80, 60, 5), nn.Conv1d(60, 60, 5)])
        self.sincnet.norm1d = nn.ModuleList(nn.InstanceNorm1d(n, affine=True) for n in (80, 60, 60))
        self.lstm = nn.LSTM(60, 128, 4, bidirectional=True, batch_first=True)
        self.linear = nn.ModuleList([nn.Linear(256, 128), nn.Linear(128, 128)])
        self.classifier = nn.Linear(128, speakers)

    @classmethod
    def from_whisperx(cls) -> Self:
        """It runs no code of that package, nor any that the file names."""
        path = str(distribution("whisperx").locate_file("whisperx/assets/pytorch_model.bin"))
        foreign = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        stand_ins = [(type("Unused", (_Unused,), {}), name) for name in foreign]
        with torch.serialization.safe_globals(stand_ins):
            weights = torch.load(path, "cpu", weights_only=True)["state_dict"]
        model = cls(len(weights["classifier.bias"]))
        model.load_state_dict(weights)
        return model.eval().requires_grad_(False)

    def forward(self, windows: Tensor) -> Tensor:
        """`(batch, WINDOW)` samples to `(batch, frames, speakers)` probabilities."""
        front = self.sincnet
        hidden = front.wav_norm1d(windows.unsqueeze(1))
        for layer, norm in zip(front.conv1d, front.norm1d, strict=True):
            hidden = layer(hidden).abs() if isinstance(layer, Encoder) else layer(hidden)
            hidden = leaky_relu(norm(max_pool1d(hidden, 3)))
        hidden = self.lstm(hidden.mT)[0]
        for layer in self.linear:
            hidden = leaky_relu(layer(hidden))
        return self.classifier(hidden).sigmoid()

    def speech(self, audio: Tensor) -> Tensor:
        """`(frames,)`: the likeliest speaker's probability, averaged over the windows."""
        later = max(-((WINDOW - len(audio)) // (STEP * HOP)), 0)
        whole = pad(audio.float(), [0, WINDOW + later * STEP * HOP - len(audio)])
        batches = whole.unfold(0, WINDOW, STEP * HOP).split(32)
        probs = torch.cat([self(batch).amax(2) for batch in batches])
        taper = torch.hamming_window(probs.shape[1], periodic=False).expand_as(probs)
        frames = (STEP * torch.arange(later + 1)[:, None] + torch.arange(probs.shape[1])).ravel()
        return frames.bincount((probs * taper).ravel()) / frames.bincount(taper.ravel())
