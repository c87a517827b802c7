"""The detector of voiced islands: vowels that stand out of the noise."""

import torch
from torch import Tensor

from torchepd.detectors.base import Detector, require_finite
from torchepd.detectors.untrained import require_shares
from torchepd.dsp.padding import inside
from torchepd.dsp.peaks import find_peaks, prominent, regions_around
from torchepd.dsp.robust import Analysis, RobustMFCC
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.voicing import Voicing
from torchepd.hmm import GaussianMixture

# The CMU dictionary's inventory.
VOWELS = "aa ae ah ao aw ay eh er ey ih iy ow oy uh uw".split()  # noqa: SIM905
CONSONANTS = "b ch d dh f g hh jh k l m n ng p r s sh t th v w y z zh".split()  # noqa: SIM905
PHONES = VOWELS + CONSONANTS


def vowel_margin(log_densities: Tensor, vowels: int, best: int = 5) -> Tensor:
    """The mean of the `best` of the first `vowels` on the last axis, less that of the others."""
    own, others = log_densities[..., :vowels], log_densities[..., vowels:]
    return own.topk(best, -1)[0].mean(-1) - others.topk(best, -1)[0].mean(-1)


class Voiced(Detector):
    """Energy, voicing and monophone models vote on each frame; `probs` is the share in favour.

    The default threshold thus asks for two votes of three; one under 1/3 for any, and one over
    2/3 for all.

    Args:
        components: Gaussians in the middle state of each monophone.
        merge: seconds within which only the highest of several peaks counts.
        least_snr: dB over the background that a peak of energy needs.
        energy_range: dB below the loudest frame nearby down to which peaks count.
        energy_drop: dB below its peak at which a region of energy ends.
        least_voicing: the correlation between periods that a peak of voicing needs.
        voicing_share: the share of its peak at which a region of voicing ends.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 8000,
        components: int = 4,
        merge: float = 0.04,
        least_snr: float = 4.0,
        energy_range: float = 25.0,
        energy_drop: float = 3.0,
        least_voicing: float = 0.5,
        voicing_share: float = 0.95,
    ) -> None:
        features = RobustMFCC(sample_rate)
        if not (merge >= 0.01 and energy_range > 0 and energy_drop > 0):
            raise ValueError("merge must be 0.01 s or more, energy_range and energy_drop positive")
        require_shares(least_voicing=least_voicing, voicing_share=voicing_share)
        super().__init__(
            sample_rate=sample_rate,
            hop=features.hop,
            tile=100_000,
            min_speech=0.02,
            min_silence=0.02,
            pad=0.0,
        )
        self.features = features
        self.voicing = Voicing(sample_rate, self.hop)
        self.phones = GaussianMixture(len(PHONES), features.width, components=components)
        self.vowels = len(VOWELS)
        self.reach = round(merge / 0.01)
        self.least_snr = float(least_snr)
        self.energy_range = float(energy_range)
        self.energy_drop = float(energy_drop)
        self.least_voicing = float(least_voicing)
        self.voicing_share = float(voicing_share)

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.contours(self.features(waveforms, lengths))

    def contours(self, analysis: Analysis) -> Tensor:
        """`(batch, frames, 4)`, smoothed: level and SNR in dB, voicing, and the vowel margin."""
        margin = vowel_margin(self.phones(analysis.features), self.vowels)
        raw = torch.stack([analysis.level, analysis.snr, self.voicing(analysis)[0], margin], 2)
        return moving_average(raw, 3, analysis.lengths)

    def votes(self, contours: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames, 3)` bool: the regions of energy, of voicing and of the monophones."""
        live = inside(contours[:, :, 0], frames)
        level, snr, voicing, margin = torch.where(live.unsqueeze(2), contours, -1e4).unbind(2)
        audible = (level > -self.energy_range) & (snr > self.least_snr)
        loud = regions_around(
            level, find_peaks(level, live, self.reach) & audible, level - self.energy_drop
        )
        peaks = find_peaks(voicing, voicing > self.least_voicing, self.reach)
        periodic = regions_around(voicing, peaks, voicing * self.voicing_share)
        return torch.stack([loud, periodic, margin > 0], 2)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        probs = self.votes(scores, frames).to(scores.dtype).mean(2)
        return probs, probs > threshold

    def strength(self, contours: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames)`: how loud and vowel-like each frame is, on the scale of dB."""
        return moving_average(contours[:, :, 0] + contours[:, :, 3], 3, frames)

    def centre_frames(self, contours: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames)` bool: the distinct peaks of `strength` within voiced regions."""
        # Energy and voicing alone would put centres into nasals too.
        voiced = self.decide(contours, frames, self.threshold)[1] & (contours[:, :, 3] > 0)
        strength = self.strength(contours, frames)
        return prominent(strength, find_peaks(strength, voiced, self.reach), 2.0)

    @torch.jit.export
    def centres(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The vowels' centres as `(n, 2)` int64: row and sample, sorted.

        A region that runs through several vowels has a centre for each.
        """
        samples = self.checked_lengths(waveforms, lengths)
        if waveforms.numel() == 0:
            return samples.new_zeros(0, 2)
        width = (waveforms.shape[1] + self.hop - 1) // self.hop
        contours, spans = self._score_in_tiles(waveforms.detach(), samples, width)
        require_finite(spans * 0.0)
        audible = (spans > 0) & (samples >= self.sample_rate // 20).unsqueeze(1)
        found = self.centre_frames(contours, self.frame_count(samples).clamp(min=1)) & audible
        rows, frames = found.nonzero().unbind(1)
        middles = torch.minimum(frames * self.hop + self.hop // 2, samples[rows] - 1)
        return torch.stack([rows, middles], 1)
