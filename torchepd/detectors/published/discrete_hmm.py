"""The discrete HMM, with the noise measured once, on the first twenty frames."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.detectors.discrete_hmm import SymbolHMM, interim_features, to_symbols
from torchepd.detectors.published.common import keep_raw_decisions
from torchepd.detectors.untrained import logit
from torchepd.dsp.padding import inside
from torchepd.dsp.statistics import masked_mean_std


class PublishedDiscreteHMM(SymbolHMM):
    """It takes whole recordings, which must open with 200 ms of noise. `sample_rate` is in Hz."""

    def __init__(self, *, sample_rate: int = 16000) -> None:
        if sample_rate < 800:
            raise ValueError(f"sample_rate must be 800 Hz or more, not {sample_rate}")
        super().__init__(sample_rate, round(0.01 * sample_rate), lag=5, ending=5, context=-1)
        keep_raw_decisions(self)

    def features(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return self._symbols(self.score(waveforms, lengths)[:, :, 0]) % 4, self.frame_count(lengths)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        symbols = pad(self._symbols(scores[:, :, 0]), [0, self.lag], value=4.0)
        margin = self._margins(symbols, self._first_scores(scores.shape[0]))[0]
        return torch.sigmoid(margin), margin > logit(threshold)

    def _symbols(self, energies: Tensor) -> Tensor:
        """Each frame's symbol, or 4 where there is no whole frame."""
        audible = energies > 0
        mean, deviation = masked_mean_std(energies, inside(energies, audible.sum(1).clamp(max=20)))
        features = interim_features(pad(energies, [2, 0]), mean, deviation.clamp(min=1e-12))
        return to_symbols(features).masked_fill(~audible, 4)
