"""Recognisers with one left-to-right HMM a word."""

import torch
from torch import Tensor

from torchepd.detectors.published.common import NO_FLOOR
from torchepd.dsp.robust import RobustMFCC
from torchepd.recognition.bank import ModelBank, best_scores, walk
from torchepd.recognition.base import Recogniser


class WholeWord(Recogniser):
    """The recogniser of the HMMseg paper. It models no silence, so it needs a detector in front.

    Args:
        labels: the word of each model.
        skip: states that a move may jump.
        components, covariance: the Gaussians of a state; "full" or "diagonal".
        dynamic_range: as for `RobustMFCC`. Less is better in noise, more on clean speech.
    """

    def __init__(
        self,
        *,
        labels: list[str],
        sample_rate: int = 16000,
        states: int = 7,
        skip: int = 1,
        components: int = 3,
        covariance: str = "full",
        dynamic_range: float = 40.0,
    ) -> None:
        features = RobustMFCC(sample_rate, dynamic_range=dynamic_range)
        super().__init__(labels, sample_rate, features.hop)
        self.skip = skip
        self.features = features
        self.bank = ModelBank(
            [states] * len(labels), features.width, components=components, covariance=covariance
        )

    def score(self, waveforms: Tensor, lengths: Tensor, spans: Tensor) -> Tensor:
        return self.decode(self.log_densities(waveforms, lengths), spans)

    def log_densities(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The costly half of `score`, `(batch, frames, models, states)`, the same for any spans."""
        return self.bank(self.features(waveforms, lengths).features)

    def decode(self, densities: Tensor, spans: Tensor) -> Tensor:
        """The other half: `(batch, models)` scores of the `(batch, 2)` spans of frames."""
        counts = spans[:, 1] - spans[:, 0]
        scores = walk(densities, spans[:, 0], counts)
        return best_scores(scores, counts, self.bank.log_transitions, self.bank.last)


class IslandsReference(WholeWord):
    """What the island recogniser is measured against: a word between optional pauses.

    One state, which all words share, models the pauses, so it needs no detector.
    """

    def __init__(
        self,
        *,
        labels: list[str],
        sample_rate: int = 8000,
        states: int = 16,
        skip: int = 1,
        components: int = 2,
        covariance: str = "diagonal",
        dynamic_range: float = 27.0,
        pause_components: int = 16,
    ) -> None:
        super().__init__(
            labels=labels,
            sample_rate=sample_rate,
            states=states,
            skip=skip,
            components=components,
            covariance=covariance,
            dynamic_range=dynamic_range,
        )
        self.pause = ModelBank(
            [1], self.features.width, components=pause_components, covariance="diagonal"
        )

    def log_densities(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        features = self.features(waveforms, lengths).features
        words = self.bank(features)
        pause = self.pause(features).expand(-1, -1, words.shape[2], 1)
        return torch.cat([pause, words, pause], 3)

    def decode(self, densities: Tensor, spans: Tensor) -> Tensor:
        counts, states = spans[:, 1] - spans[:, 0], densities.shape[3]
        arcs = torch.nn.functional.pad(self.bank.log_transitions, [1, 1, 1, 1], value=float("-inf"))
        arcs[:, :1, :2].fill_(0.0)  # pauses, and the moves to and from them, cost no word more
        arcs[:, -2:, -1:].fill_(0.0)
        ends = torch.arange(states, device=arcs.device) >= states - 2
        return best_scores(walk(densities, spans[:, 0], counts), counts, arcs, ends, 2)


class PublishedReference(IslandsReference):
    """`IslandsReference` on features without a floor, as `PublishedIslands` has them."""

    def __init__(self, *, labels: list[str], sample_rate: int = 8000, skip: int = 1) -> None:
        super().__init__(labels=labels, sample_rate=sample_rate, skip=skip, dynamic_range=NO_FLOOR)
