"""Trains `voiced`: three-state monophones, from phone times or from pronunciations alone."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchepd import hmm
from torchepd.detectors.voiced import CONSONANTS, PHONES, VOWELS, Voiced
from torchepd.dsp.padding import inside
from torchepd.training.data import SILENCE, RecordingData
from torchepd.training.hmms.baum_welch import BaumWelchTask
from torchepd.training.hmms.prepared import PreparedData
from torchepd.training.job import Job, Plan
from torchepd.training.recordings import Recording

ROUNDS = 8
LEAST_FRAMES = 10.0  # for each Gaussian
PAUSES = ("", "pau", "sil", "sp", "h#")
_NUMBERS = {phone: number for number, phone in enumerate(PHONES)}
_NUMBERS |= {"ax": _NUMBERS["ah"], "axr": _NUMBERS["er"], "ix": _NUMBERS["ih"]}


class Utterances(NamedTuple):
    """Padded speech without its pauses. Phone `p` has the states `3 p` to `3 p + 2`.

    Attributes:
        features: `(batch, frames, 39)`, with `lengths`, `(batch,)`.
        states: `(batch, frames)`, from the phone times, or else spread evenly.
        chains: `(batch, most)`, the `sizes` states that each row passes in turn; None if the
            times are known.
    """

    features: Tensor
    lengths: Tensor
    states: Tensor
    chains: Tensor | None = None
    sizes: Tensor | None = None


def phone_number(name: str) -> int | None:
    """The place in `PHONES` of an ARPAbet symbol, stressed or not; None for a pause."""
    plain = name.lower().rstrip("012")
    if plain not in _NUMBERS and plain not in PAUSES:
        raise ValueError(f"{name!r} is no ARPAbet phone")
    return _NUMBERS.get(plain)


def timed_states(phones: list[Any], times: Tensor) -> Tensor:
    """The state at each of `times`, a third of each [start, end, phone] for each; else -1."""
    states = torch.full(times.shape, -1)
    for start, end, name in phones:
        number, share = phone_number(str(name)), (times - start) / max(end - start, 1e-6)
        if number is not None:
            own = (times >= start) & (times < end)
            states[own] = 3 * number + (3 * share[own]).long().clamp(max=2)
    return states


def chain_of(pronunciation: str) -> Tensor:
    """The states that a text of phones, with spaces between them, passes in turn."""
    numbers = [n for name in pronunciation.split() if (n := phone_number(name)) is not None]
    return (3 * torch.tensor(numbers, dtype=torch.int64).unsqueeze(1) + torch.arange(3)).flatten()


def align(densities: Tensor, lengths: Tensor, chains: Tensor, sizes: Tensor) -> Tensor:
    """`(batch, frames)`: the best way through `chains`, given all states' log-densities."""
    most, device = chains.shape[1], densities.device
    own = densities.gather(2, chains.unsqueeze(1).expand(-1, densities.shape[1], -1))
    arcs = torch.ones(most, most, device=device).triu().tril(1).log()
    marks = torch.eye(most, device=device).log()
    return chains.gather(1, hmm.viterbi(own, arcs, marks[0], lengths, marks[sizes - 1])[0])


class MonophoneTraining(BaumWelchTask):
    """Viterbi training, a round an epoch. The detector keeps only the middle states."""

    def __init__(self, detector: Voiced, *, fresh: bool) -> None:
        super().__init__(detector, [], fresh=fresh)
        self.middles = detector.phones
        _, components, width = self.middles.means.shape
        self.states = hmm.GaussianMixture(3 * len(PHONES), width, components=components)
        self.sums: dict[str, Tensor] = {}
        with torch.no_grad():
            for name, values in self.middles.named_parameters():
                self.states.get_parameter(name).copy_(values.repeat_interleave(3, 0))
            if fresh:  # so broad that a phone which the data lacks is never among the best
                self.states.log_scales.fill_(-3.0)

    def start(self, batches: Iterable[Any]) -> None:
        for batch in batches:
            moved = self.transfer_batch_to_device(batch, self.device, 0)
            self._count(moved, moved.states, fresh=True)
        self._update()

    def training_step(self, batch: Any) -> None:
        states = batch.states
        if batch.chains is not None:
            with torch.no_grad():
                states = align(
                    self.states(batch.features), batch.lengths, batch.chains, batch.sizes
                )
        self._count(batch, states, fresh=False)
        if self.trainer.is_last_batch:
            self._update()
            optimizer: Any = self.optimizers()
            optimizer.step()

    @torch.no_grad()
    def _count(self, batch: Utterances, states: Tensor, *, fresh: bool) -> None:
        own = inside(states, batch.lengths)
        weights = torch.nn.functional.one_hot(states[own], 3 * len(PHONES)).float()
        for name, part in self.states.statistics(batch.features[own], weights, fresh).items():
            self.sums[name] = part + self.sums.get(name, 0.0)

    @torch.no_grad()
    def _update(self) -> None:
        sums, self.sums = self.sums, {}
        rare = sums["counts"].sum(1) < LEAST_FRAMES
        before = {name: values[rare] for name, values in self.states.named_parameters()}
        self.states.update(sums, 0.05, LEAST_FRAMES)
        for name, values in self.states.named_parameters():
            values[rare] = before[name]
            self.middles.get_parameter(name).copy_(values[1::3])


@torch.no_grad()
def utterances(detector: Voiced, data: RecordingData) -> list[Utterances]:
    """The features and phones of `data`, less the rows that are too short for their phones."""
    prepared = []
    for batch in data:
        analysis = detector.features(batch.waveforms, batch.lengths)
        spoken = batch.frame_labels(detector.hop) != SILENCE
        timed, untimed = [], []
        for row, frames in enumerate(analysis.lengths.tolist()):
            recording, features = data.recordings[batch.indices[row]], analysis.features[row]
            samples = (torch.arange(frames) + 0.5) * detector.hop - batch.offsets[row]
            states = _states(recording, samples / detector.sample_rate)
            if "phones" in recording.extra:
                timed.append((features[:frames][states >= 0], states[states >= 0]))
            elif 0 < len(states) <= (count := int(spoken[row, :frames].sum())):
                even = states[torch.arange(count) * len(states) // count]
                untimed.append((features[:frames][spoken[row, :frames]], even, states))
        prepared += [_padded(rows) for rows in (timed, untimed) if rows]
    return prepared


def _states(recording: Recording, times: Tensor) -> Tensor:
    """A timed recording's state at each of `times`, or else its chain."""
    try:
        if "phones" in recording.extra:
            return timed_states(recording.extra["phones"], times)
        return chain_of(recording.extra["pronunciation"])
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{recording.id}: `phones` must be a list of [start, end, phone], and `pronunciation` "
            f"a text of phones: {error}"
        ) from error


def _padded(rows: list[Any]) -> Utterances:
    parts = [torch.nn.utils.rnn.pad_sequence(list(p), True) for p in zip(*rows, strict=True)]
    lengths = torch.tensor([len(row[0]) for row in rows])
    if len(parts) == 2:
        return Utterances(parts[0], lengths, parts[1])
    sizes = torch.tensor([len(row[2]) for row in rows])
    return Utterances(parts[0], lengths, parts[1], parts[2], sizes)


def plan(job: Job) -> Plan:
    """Train on the rows that have `phones` or a `pronunciation`."""
    detector = job.model()
    data = job.data(detector.sample_rate, max_seconds=math.inf)
    data.recordings = [r for r in data.recordings if r.extra.keys() & {"phones", "pronunciation"}]
    batches = [b for b in utterances(detector, data) if b.lengths.any()]
    if not batches:
        raise ValueError(f"{job.manifest}: voiced needs rows with `phones` or a `pronunciation`")
    states = torch.cat([b.states[inside(b.states, b.lengths)] for b in batches])
    heard = states.bincount(minlength=3 * len(PHONES))[1::3] >= LEAST_FRAMES
    counts = [int(part.sum()) for part in heard.split([len(VOWELS), len(CONSONANTS)])]
    if job.start is None and min(counts) < 5:
        raise ValueError(
            f"{job.manifest}: training from scratch needs enough of 5 vowels and 5 consonants, "
            f"and there is enough of {counts[0]} and {counts[1]}"
        )
    task = MonophoneTraining(detector, fresh=job.start is None)
    return Plan(detector, task, PreparedData(batches), epochs=ROUNDS)
