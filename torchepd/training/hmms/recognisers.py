"""Trains the recognisers by Baum-Welch, on rows that each hold the one word in their `text`."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchepd import checkpoints
from torchepd.detectors import AS_PUBLISHED
from torchepd.dsp.padding import inside
from torchepd.recognition.bank import ModelBank
from torchepd.recognition.base import Recogniser
from torchepd.recognition.islands import Islands
from torchepd.recognition.whole_word import IslandsReference, WholeWord
from torchepd.training.data import SILENCE, Batch, RecordingData
from torchepd.training.hmms.baum_welch import BaumWelchTask, Observation
from torchepd.training.hmms.prepared import PreparedData
from torchepd.training.job import Job, Plan
from torchepd.training.recordings import Recording

ROUNDS = 6
VARIANCE_FLOOR = 0.05
STATES_A_WORD = 16  # on average, over an island recogniser's backward and forward model
TWO_CENTRES = 0.4  # the share of a word's examples that must show two, for it to get two pairs
BATCH = 128

Key = tuple[str, str]  # a word and a speaker group


class Lesson(NamedTuple):
    """Model `number` of `bank` is to learn from `sequences`, each `(frames, 39)`."""

    name: str
    bank: ModelBank
    number: int
    sequences: list[Tensor]


class WordTraining(BaumWelchTask):
    """Trains each model on its own sequences, and hands it to its bank after each round."""

    def __init__(self, recogniser: Recogniser, lessons: Sequence[Lesson], skip: int) -> None:
        models = [lesson.bank.untrained(lesson.number, skip) for lesson in lessons]
        super().__init__(recogniser, models, fresh=True, variance_floor=VARIANCE_FLOOR)
        self.models = torch.nn.ModuleList(models)
        self.places = [(lesson.bank, lesson.number) for lesson in lessons]

    def observe(self, batch: Any) -> Sequence[Observation | None]:
        return batch

    def training_step(self, batch: Any) -> None:
        super().training_step(batch)
        if self.trainer.is_last_batch:
            for (bank, index), counter in zip(self.places, self.counters, strict=True):
                bank.assign(index, counter.model)


def plan(job: Job) -> Plan:
    """A new recogniser, since the vocabulary and the models' sizes come from the data."""
    if job.start is not None:
        raise ValueError(f"a recogniser is not fine-tuned: name the method, {job.method}")
    rate = 16000 if job.method == "whole-word" else 8000
    return plan_for(job.method, job.data(rate, max_seconds=math.inf))


@torch.no_grad()
def plan_for(method: str, data: RecordingData, **settings: Any) -> Plan:
    """How to train `method`, with `settings`, on `data`. Rows of one `group` share a model set."""
    keys = [_key(recording) for recording in data.recordings]
    recogniser: Islands | WholeWord
    if method.removesuffix(AS_PUBLISHED) == "islands":
        recogniser, lessons = _island_lessons(method, data, keys, settings)
    else:
        recogniser, lessons = _word_lessons(method, data, keys, settings)
    columns = [_observations(lesson, recogniser.skip) for lesson in lessons]
    batches = [
        [column[i] if i < len(column) else None for column in columns]
        for i in range(max(map(len, columns)))
    ]
    task = WordTraining(recogniser, lessons, recogniser.skip)
    return Plan(recogniser, task, PreparedData(batches), epochs=ROUNDS)


def state_counts(mean_frames: list[float], mean_word: float) -> list[int]:
    """States in proportion to each model's frames, so that an average word gets 16."""
    return [max(round(STATES_A_WORD * frames / mean_word), 1) for frames in mean_frames]


def _key(recording: Recording) -> Key:
    text = recording.extra.get("text")
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"{recording.id}: a recogniser needs each row's word as its `text`")
    return text.strip(), str(recording.extra.get("group", ""))


def _spans(data: RecordingData, hop: int) -> Iterator[tuple[Batch, Tensor]]:
    """Batches, and the `(batch, 2)` frames of their speech; an unlabelled row is all speech."""
    for batch in data:
        labels = batch.frame_labels(hop)
        speech = (labels != SILENCE) & inside(labels, (batch.lengths + hop - 1) // hop)
        first, after = speech.int().argmax(1), labels.shape[1] - speech.flip(1).int().argmax(1)
        yield batch, torch.stack([first, after], 1) * speech.any(1, keepdim=True)


def _word_lessons(
    method: str, data: RecordingData, keys: list[Key], settings: dict[str, Any]
) -> tuple[WholeWord, list[Lesson]]:
    examples: dict[Key, list[Tensor]] = {key: [] for key in sorted(set(keys))}
    settings = settings | {"labels": [w for w, _ in examples], "sample_rate": data.sample_rate}
    recogniser = cast(WholeWord, checkpoints.build(method, **settings))
    pauses = []
    for batch, spans in _spans(data, recogniser.hop):
        analysis = recogniser.features(batch.waveforms, batch.lengths)
        for row, (first, after) in enumerate(spans.tolist()):
            features = analysis.features[row, : analysis.lengths[row]]
            examples[keys[batch.indices[row]]].append(features[first:after])
            pauses += [features[:first], features[after:]]
    lessons = [
        Lesson(f"the word {word!r}", recogniser.bank, index, sequences)
        for index, ((word, _), sequences) in enumerate(examples.items())
    ]
    if isinstance(recogniser, IslandsReference):
        lessons.append(Lesson("the pauses (outside `segments`)", recogniser.pause, 0, pauses))
    return recogniser, lessons


class _Token(NamedTuple):
    """An island's `(frames, 39)` features, and its one or two centres in order of time."""

    features: Tensor
    centres: list[int]


def _island_lessons(
    method: str, data: RecordingData, keys: list[Key], settings: dict[str, Any]
) -> tuple[Islands, list[Lesson]]:
    voiced = checkpoints.load(method.replace("islands", "voiced"))
    build: Any = partial(checkpoints.build, method, **settings, voiced=voiced.settings)
    finder = build(labels=[""], backward_states=[1], forward_states=[1]).finder
    finder.voiced.load_state_dict(voiced.state_dict())
    tokens: dict[Key, list[_Token]] = {key: [] for key in sorted(set(keys))}
    for batch, spans in _spans(data, voiced.hop):
        features, centres, islands = finder(batch.waveforms, batch.lengths, spans)
        if method.endswith(AS_PUBLISHED):  # the paper trains on the whole word
            islands = torch.where(spans[:, 1:] > 0, spans, islands)
        for row, (first, after) in enumerate(islands.tolist()):
            own = sorted(set((centres[row] - first).tolist()))
            tokens[keys[batch.indices[row]]].append(_Token(features[row, first:after], own))

    labels, backward, forward = [], [], []
    for (word, _), examples in tokens.items():
        for cuts in _cuts(examples):
            labels.append(word)
            backward.append([features[:centre].flip(0) for features, centre in cuts])
            forward.append([features[centre:] for features, centre in cuts])
    mean_word = _mean_frames([t.features for examples in tokens.values() for t in examples])
    sizes = [
        state_counts([_mean_frames(s) for s in side], mean_word) for side in (backward, forward)
    ]
    recogniser = build(labels=labels, backward_states=sizes[0], forward_states=sizes[1])
    recogniser.finder = finder
    return recogniser, [
        Lesson(f"the word {labels[index]!r}", bank, index, sequences)
        for bank, side in [(recogniser.before, backward), (recogniser.after, forward)]
        for index, sequences in enumerate(side)
    ]


def _cuts(tokens: list[_Token]) -> list[list[tuple[Tensor, int]]]:
    """For each pair of models of one word, its examples and where to split them."""
    doubles = [token for token in tokens if len(token.centres) == 2]
    if len(doubles) < TWO_CENTRES * len(tokens):
        return [[(token.features, centre) for token in tokens for centre in token.centres]]
    pairs = [[(token.features, token.centres[i]) for token in doubles] for i in range(2)]
    middle = sum(sum(t.centres) / len(t.features) for t in doubles) / (2 * len(doubles))
    for features, centres in tokens:
        if len(centres) == 1:  # it is whichever of the two it lies nearer to
            pairs[centres[0] > middle * len(features)].append((features, centres[0]))
    return pairs


def _mean_frames(sequences: list[Tensor]) -> float:
    return sum(map(len, sequences)) / len(sequences)


def _observations(lesson: Lesson, skip: int) -> list[Observation]:
    """Batches of the sequences that can reach the last state, spread evenly over the states."""
    states = lesson.bank.sizes[lesson.number]
    least = 1 + math.ceil((states - 1) / (1 + skip))
    usable = sorted((s for s in lesson.sequences if len(s) >= least), key=len)
    if not usable:
        raise ValueError(
            f"no example of {lesson.name} lasts the {least} frames that its model needs"
        )
    batches = []
    for first in range(0, len(usable), BATCH):
        rows = usable[first : first + BATCH]
        lengths = torch.tensor([len(row) for row in rows])
        paths = torch.arange(len(rows[-1])) * states // lengths.unsqueeze(1)
        batches.append(Observation(torch.nn.utils.rnn.pad_sequence(rows, True), lengths, paths))
    return batches
