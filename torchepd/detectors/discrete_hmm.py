"""A discrete HMM on four symbols of frame energy, decoded as the audio arrives."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.detectors.base import Detector
from torchepd.detectors.untrained import logit
from torchepd.dsp.framing import frame
from torchepd.dsp.padding import fill_padding
from torchepd.hmm import HMM, Categorical, ergodic, windowed
from torchepd.hmm.steps import move


class StepState(NamedTuple):
    """All that `DiscreteHMM.step` remembers. Its size never changes.

    Attributes:
        energies: `(batch, any)` of the latest frames; zero stands for no frame.
        waiting: `(batch, lag)` symbols of the frames that are not decided yet.
        scores: `(batch, 3)` of the best path into each state, at the last frame decided.
    """

    energies: Tensor
    waiting: Tensor
    scores: Tensor


def interim_features(energy: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """Shock, slope and sigma, `(3, batch, frames)` int64, against the noise's statistics.

    `energy` starts two frames earlier than the others. Sigma is -1 at or below the noise's mean.
    """
    now = energy[:, 2:]
    rise, earlier = now - energy[:, 1:-1], energy[:, 1:-1] - energy[:, :-2]
    shock = (rise > deviation).long() - (rise < -deviation).long()
    slope = 2 * (rise.sign() * earlier.sign() > 0).long() - 1
    height = (now - mean) / deviation
    sigma = (height > 0).long() + (height > 5).long() + (height > 10).long() - 1
    return torch.stack([shock, slope, sigma])


def to_symbols(features: Tensor) -> Tensor:
    """0 noise, 1 speech, 2 fading speech, 3 a faint sound, from `interim_features`."""
    shock, slope, sigma = features.unbind(0)
    fading = (shock < 0) & (slope > 0)
    faint = (sigma == 1) | ((sigma == 0) & fading)
    return (sigma == 2).long() * (1 + fading.long()) + 3 * faint.long()


def trailing_minimum(keyed: Tensor, doublings: int) -> Tensor:
    """Of each `2 ** doublings` neighbours in `(n, batch, steps)`, the one least in `keyed[0]`."""
    size = 1 << doublings
    if keyed.shape[2] - size < 16:  # for a stream's few frames, a search takes far fewer operators
        newest_first = keyed.flip(2)  # of equals the newest counts, as below
        places = newest_first[0].unfold(1, size, 1).argmin(2)
        places = places + torch.arange(places.shape[1], device=places.device)
        return newest_first.gather(2, places.expand(keyed.shape[0], -1, -1)).flip(2)
    shift = 1
    for _ in range(doublings):
        older, newer = keyed[:, :, :-shift], keyed[:, :, shift:]
        keyed = torch.where(older[:1] < newer[:1], older, newer)
        shift *= 2
    return keyed


class SymbolHMM(Detector):
    """Frame energies, and the three-state HMM that decodes their symbols with a fixed lag."""

    def __init__(self, sample_rate: int, hop: int, *, lag: int, ending: int, context: int) -> None:
        super().__init__(sample_rate=sample_rate, hop=hop, context=context)
        self.lag = lag
        self.ending = ending
        self.hmm = HMM(Categorical(3, 4), ergodic(3))

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        whole = torch.div(lengths, self.hop, rounding_mode="floor")
        return fill_padding(self._energies(waveforms), whole).unsqueeze(2)

    def features(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """What the HMM is trained on: `(batch, frames)` symbols, and each row's frames."""
        raise NotImplementedError

    def _energies(self, waveforms: Tensor) -> Tensor:
        frames = frame(waveforms, self.hop, self.hop)
        return (frames - frames.mean(2, keepdim=True)).square().mean(2) + 1e-13

    def _first_scores(self, batch: int) -> Tensor:
        return _on_grid(self.hmm.log_initial()).expand(batch, -1)

    def _moves(self, symbols: Tensor) -> Tensor:
        """`(batch, frames, from, to)` log-scores; where there is no frame, the state stays."""
        emitted = self.hmm.emissions(torch.arange(4, device=symbols.device)).unsqueeze(1)
        stay = 1024.0 * (torch.eye(3, dtype=emitted.dtype, device=emitted.device) - 1.0)
        table = torch.cat([_on_grid(self.hmm.log_transitions() + emitted), stay.unsqueeze(0)])
        return torch.nn.functional.embedding(symbols, table.flatten(1)).unflatten(2, [3, 3])

    def _margins(self, symbols: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """How far speech leads noise in all but the last `lag` frames; the scores after those."""
        count, moves = symbols.shape[1] - self.lag, self._moves(symbols)
        past = windowed.best_scores(scores, moves.narrow(1, 0, count))
        future = torch.zeros_like(past).unsqueeze(3)
        for ahead in range(self.lag, 0, -1):
            future = move(future, moves.narrow(1, ahead, count), "best")
        # Its greatest is where tracing back from `lag` frames on leads.
        through = past + future.squeeze(3)
        return through[:, :, 1:].amax(2) - through[:, :, 0], past[:, -1].clone()


class DiscreteHMM(SymbolHMM):
    """Three states (noise, speech, end of speech), and Viterbi with a fixed lag.

    `forward` takes whole recordings; `start`, `step` and `finish` give the same frames piecemeal.

    Args:
        frame_step: in seconds; frames do not overlap.
        noise_frames: the noise is measured on the quietest stretch of so many frames.
        doublings: that stretch is sought among the last `2 ** doublings`.
        lag: symbols that Viterbi waits for before it decides a frame.
        ending: in training, the last so many frames of speech belong to the third state.
        dynamic_range: dB below the loudest recent frame, beneath which all is noise.

    Attributes:
        delay: frames by which the output of `step` trails its input.
        look_ahead: the same in samples.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_step: float = 0.01,
        noise_frames: int = 20,
        doublings: int = 9,
        lag: int = 5,
        ending: int = 5,
        dynamic_range: float = 30.0,
    ) -> None:
        hop = round(frame_step * sample_rate)
        if hop < 8 or noise_frames < 2 or min(lag, ending) < 1 or not 2 <= doublings <= 14:
            raise ValueError(
                "a frame needs 8 samples or more, noise_frames 2 or more, lag and ending 1 or "
                "more, and doublings must lie between 2 and 14"
            )
        if not dynamic_range > 0:
            raise ValueError(f"dynamic_range must be positive, not {dynamic_range}")
        history = 2**doublings + noise_frames - 2
        # Viterbi's paths have long merged after 500 frames.
        context = (history + lag + 500) * hop
        super().__init__(sample_rate, hop, lag=lag, ending=ending, context=context)
        self.noise_frames = noise_frames
        self.doublings = doublings
        self.history = history
        self.floor = 10.0 ** (-dynamic_range / 10.0) / 5.0
        self.delay = noise_frames - 1 + lag
        self.look_ahead = self.delay * hop

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        energies = pad(scores[:, :, 0], [0, self.delay])
        probs, speech, _ = self._advance(energies, self._blank(energies), threshold)
        return probs[:, self.delay :], speech[:, self.delay :]

    def features(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        energies = self.score(waveforms, lengths)[:, :, 0]
        symbols = self._symbols(pad(energies, [self.history, self.noise_frames - 1]))
        return symbols[:, self.noise_frames - 1 :] % 4, self.frame_count(lengths)

    @torch.jit.export
    def start(self, batch: int = 1) -> StepState:
        """The state of `batch` streams that have had no samples."""
        return self._blank(self.anchor.new_zeros(batch, 1))

    @torch.jit.export
    def step(
        self, samples: Tensor, state: StepState, threshold: float | None = None
    ) -> tuple[Tensor, Tensor, StepState]:
        """Take `(batch, n * hop)` finite float samples; `probs`, `speech` and the next state.

        The first two are `(batch, n)` and trail by `delay` frames: drop a stream's first `delay`.
        """
        if samples.dim() != 2 or samples.shape[1] == 0 or samples.shape[1] % self.hop != 0:
            raise ValueError(f"samples must be (batch, n * {self.hop}), not {list(samples.shape)}")
        return self._advance(self._energies(samples), state, threshold)

    @torch.jit.export
    def finish(self, state: StepState, threshold: float | None = None) -> tuple[Tensor, Tensor]:
        """`probs` and `speech` of the `delay` frames still owed, then of one more.

        That one stands for any samples left over, which make no whole frame.
        """
        nothing = state.energies.new_zeros(state.energies.shape[0], self.delay + 1)
        probs, speech, _ = self._advance(nothing, state, threshold)
        return probs, speech

    def _blank(self, like: Tensor) -> StepState:
        batch = like.shape[0]
        return StepState(
            like.new_zeros(batch, self.history),
            torch.full([batch, self.lag], 4, dtype=torch.int64, device=like.device),
            self._first_scores(batch),
        )

    def _noise(self, energies: Tensor) -> tuple[Tensor, Tensor]:
        """The noise's mean and deviation as known at each frame after the first `history`."""
        stretches = energies.unfold(1, self.noise_frames, 1)
        mean, least, most = stretches.mean(2), stretches.amin(2), stretches.amax(2)
        deviation = (stretches - mean.unsqueeze(2)).square().mean(2).sqrt()
        ranked = torch.stack([mean.masked_fill(least < 1e-12, 1e30), deviation, least])
        mean, deviation, quietest = trailing_minimum(ranked, self.doublings).unbind(0)
        hushed = ((least > 0) & (most < 1e-12)).to(most.dtype)
        peak = -trailing_minimum(-most.unsqueeze(0), self.doublings)[0]
        after_silence = trailing_minimum(-hushed.unsqueeze(0), self.doublings)[0] < 0
        # Digital silence is the background only while no steady sound offers a better one.
        gated = after_silence & ((mean > 1e29) | (deviation > 0.5 * mean))
        # A stretch far above its own quietest frame holds speech, not only noise.
        capped = torch.minimum(mean, 6.0 * quietest)
        mean = torch.where(mean > 1e29, mean, capped).masked_fill(gated, 0.0)
        deviation = torch.minimum(torch.maximum(deviation, 0.1 * mean), 0.5 * mean)
        return mean, torch.maximum(deviation, self.floor * peak + 1e-12)

    def _symbols(self, energies: Tensor) -> Tensor:
        """For each frame after the first `history`, the symbol of the stretch that it ends.

        That is the symbol of the stretch's first frame, or 4 where there is no such frame.
        """
        mean, deviation = self._noise(energies)
        recent = energies[:, self.history - self.noise_frames - 1 : 1 - self.noise_frames]
        symbols = to_symbols(interim_features(recent, mean, deviation))
        return symbols.masked_fill(recent[:, 2:] == 0, 4)

    def _advance(
        self, energies: Tensor, state: StepState, threshold: float | None
    ) -> tuple[Tensor, Tensor, StepState]:
        count = energies.shape[1]
        so_far = torch.cat([state.energies, energies], 1)
        symbols = torch.cat([state.waiting, self._symbols(so_far)], 1)
        margin, scores = self._margins(symbols, state.scores)
        speech = margin > logit(self.threshold if threshold is None else threshold)
        kept = StepState(so_far[:, count:].clone(), symbols[:, count:].clone(), scores)
        return torch.sigmoid(margin), speech, kept


def _on_grid(scores: Tensor) -> Tensor:
    """Multiples of 1/256 add up exactly, so how the audio is cut cannot change a path."""
    return (scores * 256.0).round() / 256.0
