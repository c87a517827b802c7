"""Scoring label files that some other run or program wrote."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from torchepd.evaluation.trials import File
from torchepd.io import names
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.io.labels.tally import NoSuchLabelError, SpeechLabel
from torchepd.io.labels.tying import seconds_in
from torchepd.metrics import Scores


def score_labels(
    labels: File,
    references: Sequence[Entry],
    *,
    on_error: Callable[[str], None],
    on_warning: Callable[[str], None],
    speech_label: SpeechLabel = None,
    collar: float = 0.0,
) -> Scores:
    """Score a label file or folder. Audio is opened only where no duration is stated.

    A recording that the labels leave out counts as one in which nothing was found, since most
    formats have no other way to say so. `speech_label` applies only if some label has such a text,
    as it may be meant for the reference alone.
    """
    try:
        found = read_manifest(labels, speech_label=speech_label, on_warning=on_warning)
    except NoSuchLabelError:
        found = read_manifest(labels, on_warning=on_warning)
    matches = _matched(found, references)
    absent = [row.id for row, match in zip(references, matches, strict=True) if match is None]
    if len(absent) == len(references):
        raise ValueError(f"{labels}: names none of the reference's recordings, such as {absent[0]}")
    if absent:
        on_warning(
            f"{labels}: leaves out {len(absent)} of {len(references)} recordings, such as "
            f"{absent[0]}; they count as found to hold no speech"
        )
    scores = Scores(collar=collar)
    for reference, match in zip(references, matches, strict=True):
        if match is not None and match.segments is None:
            raise ValueError(f"{labels}: {match.id} has no segments")
        try:
            duration = reference.duration or (match and match.duration)
            duration = duration or seconds_in(reference.audio_filepath, reference.track)
        except (OSError, ValueError) as error:
            on_error(str(error))
            continue
        spans = (match and match.segments) or []
        scores.add(reference.segments or [], spans, duration, id=reference.id)
    return scores


def segments_for(
    audio: Path, labels: File, speech_label: SpeechLabel, on_warning: Callable[[str], None]
) -> list[tuple[float, float]]:
    """One recording's speech in a label file, which need not name it if it holds no other."""
    rows = read_manifest(labels, speech_label=speech_label, on_warning=on_warning)
    [match] = rows if len(rows) == 1 else _matched(rows, [Entry(audio.stem, audio)])
    if match is None or match.segments is None:
        raise ValueError(f"{labels}: holds no segments for {audio}")
    return match.segments


def _matched(found: Sequence[Entry], references: Sequence[Entry]) -> list[Entry | None]:
    """Each reference's row: by audio file, else by id, else by the file's name, if unambiguous."""
    keys: list[Callable[[Entry], object]] = [
        lambda entry: (entry.audio_filepath.resolve(), entry.extra.get("channel"), entry.track),
        lambda entry: names.one_word(entry.id),
        lambda entry: names.one_word(entry.audio_filepath.stem),
    ]
    matches: list[Entry | None] = [None] * len(references)
    for key in keys:
        used = {id(match) for match in matches}
        free = [entry for entry in found if id(entry) not in used]
        offered, wanted = [key(entry) for entry in free], [key(entry) for entry in references]
        rows, counts = dict(zip(offered, free, strict=True)), Counter(offered + wanted)
        for place, name in enumerate(wanted):
            if matches[place] is None and counts[name] == 2:
                matches[place] = rows.get(name)
    return matches
