"""What the recognisers share: a vocabulary, input checks, and a detector in front."""

import torch
from torch import Tensor, nn

from torchepd.detectors.base import Detector, require_finite, to_float
from torchepd.detectors.model import Model
from torchepd.dsp.padding import ceil_div, fill_padding, inside, on_host, row_lengths
from torchepd.dsp.resample import Resample


class Recogniser(Model):
    """Scores each row of a padded batch as one word. A method supplies `score`.

    Args:
        labels: the word of each model. A word may have several, of which the best counts.
        sample_rate: in Hz.
        hop: samples a frame.

    Attributes:
        words: the vocabulary, sorted, as the scores are.
        sample_rate: the rate of the waveforms that it takes, in Hz.
    """

    def __init__(self, labels: list[str], sample_rate: int, hop: int) -> None:
        super().__init__()
        if not labels or not all(isinstance(label, str) for label in labels):
            raise ValueError("labels must be a list of words, one for each model")
        self.words = sorted(set(labels))
        self.sample_rate = sample_rate
        self.hop = hop
        owners = torch.tensor([[label == word for label in labels] for word in self.words])
        self.owners = nn.Buffer(owners.float().log(), persistent=False)

    def score(self, waveforms: Tensor, lengths: Tensor, spans: Tensor) -> Tensor:
        """`(batch, models)` log-likelihoods; `spans` is `(batch, 2)` frames, half-open."""
        raise NotImplementedError

    def forward(
        self, waveforms: Tensor, lengths: Tensor | None = None, spans: Tensor | None = None
    ) -> Tensor:
        """`(batch, words)` log-likelihoods; -inf for a row that is constant or too short.

        Args:
            waveforms: `(batch, time)` at `sample_rate`, float or integer PCM.
            lengths: `(batch,)` samples of each row; what lies past them is ignored.
            spans: `(batch, 2)` samples, where each word starts and ends; by default, whole rows.
                The noise is still measured on the whole row.
        """
        waveforms = to_float(waveforms, self.owners.dtype)
        samples = row_lengths(waveforms, lengths)
        if spans is None:
            spans = torch.stack([torch.zeros_like(samples), samples], 1)
        if list(spans.shape) != [waveforms.shape[0], 2] or spans.is_floating_point():
            raise ValueError(f"spans must be integers of shape [{waveforms.shape[0]}, 2]")
        if waveforms.numel() == 0:
            return waveforms.new_full([waveforms.shape[0], len(self.words)], float("-inf"))
        own = torch.where(inside(waveforms, samples), waveforms, waveforms[:, :1])
        swing = own.amax(1, keepdim=True) - own.amin(1, keepdim=True)
        if on_host(swing):
            require_finite(swing * 0.0)
        frames = self.frame_spans(spans.to(samples.device), samples)
        scores = self.by_word(self.score(fill_padding(waveforms, samples), samples, frames))
        is_usable = (swing > 0) & (frames[:, 1:] - frames[:, :1] >= 4)
        return torch.where(is_usable, scores, float("-inf")) + swing * 0.0  # hands NaN on

    def frame_spans(self, spans: Tensor, lengths: Tensor) -> Tensor:
        """`(batch, 2)` samples to the nearest frames, in order and within the rows."""
        frames = torch.div(spans + self.hop // 2, self.hop, rounding_mode="floor").clamp(min=0)
        frames = torch.minimum(frames, ceil_div(lengths, self.hop).unsqueeze(1))
        return torch.stack([frames[:, 0], frames.amax(1)], 1)

    def by_word(self, scores: Tensor) -> Tensor:
        """`(batch, models)` to `(batch, words)`."""
        return (scores.unsqueeze(1) + self.owners).amax(2)

    def best_words(self, scores: Tensor) -> list[str | None]:
        """Each row's best of `(batch, words)`; None where no word fits."""
        require_finite(scores)
        best, found = scores.max(1)
        fits = best.isfinite().tolist()
        return [self.words[i] if fit else None for i, fit in zip(found.tolist(), fits, strict=True)]

    @torch.no_grad()
    def recognise(
        self, waveforms: Tensor, lengths: Tensor | None = None, *, detector: Detector | None = None
    ) -> list[str | None]:
        """The word of each row of `(batch, time)`; None where `detector` finds no speech.

        Args:
            waveforms: `(batch, time)` at `sample_rate`, float or integer PCM.
            lengths: `(batch,)` samples of each row; what lies past them is ignored.
            detector: says where each word is; without one, a word fills its row.
        """
        spans = None
        if detector is not None:
            spans = detected_spans(detector, waveforms, lengths, self.sample_rate)
        return self.best_words(self(waveforms, lengths, spans))


def detected_spans(
    detector: Detector, waveforms: Tensor, lengths: Tensor | None, sample_rate: int
) -> Tensor:
    """`(batch, 2)` samples from each row's first speech to its last; zeros where it has none."""
    waveforms = to_float(waveforms, detector.anchor.dtype)
    lengths = detector.checked_lengths(waveforms, lengths)
    resampler = Resample(sample_rate, detector.sample_rate).to(waveforms.device)
    waveforms, resampled = resampler(waveforms, lengths)
    rows, starts, ends = detector.segments(waveforms, resampled, pad=0.0).unbind(1)
    none = torch.zeros_like(lengths)
    first = none.scatter_reduce(0, rows, starts, "amin", include_self=False)
    last = none.scatter_reduce(0, rows, ends, "amax")
    return torch.stack([first, last], 1) * sample_rate // detector.sample_rate
