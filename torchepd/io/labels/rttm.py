"""RTTM: a line for each speaker turn."""

import re
from collections.abc import Iterator

from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import OWN_TEXTS, Reading, Record, label
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, to_seconds

_OTHER_RECORDS = "SEGMENT NOSCORE NO_RT_METADATA LEXEME NON-LEX NON-SPEECH FILLER EDIT IP SU CB A/P"


def render(labels: Labels) -> str:
    """A line for each segment. RTTM counts channels from 1.

    It has no field for a track, so that goes where other records have their spelling. So does a
    channel whose mark could be taken for part of a file's name.
    """
    notes = [f"track={labels.track}"] * (labels.track is not None)
    notes += [f"channel={labels.channel}"] * labels.has_namesake
    return "".join(
        f"SPEAKER {labels.id} {(labels.channel or 0) + 1} {format_seconds(start)} "
        f"{format_seconds(end - start)} {','.join(notes) or '<NA>'} <NA> {labels.text} <NA> <NA>\n"
        for start, end in labels.segments
    )


def read(text: TextFile, reading: Reading) -> Iterator[Record]:
    """Each turn, whoever speaks. To be cut, that of a speaker such as ch0 is in that channel."""
    for number, line in text.lines():
        fields = line.split()
        if line.startswith((";", "#")) or (kind := fields[0].upper()) == "SPKR-INFO":
            continue
        if kind in _OTHER_RECORDS.split():
            reading.leave_out("RTTM lines other than SPEAKER", kind)
            continue
        with reading.row(text.path, number):
            if kind != "SPEAKER" or not 5 <= len(fields) <= 10:
                raise ValueError("expected SPEAKER, id, channel, start, duration and five more")
            name, start, length = fields[1], to_seconds(fields[3]), to_seconds(fields[4])
            notes = {k: int(v) for k, v in re.findall(r"(\w+)=(\d+)", "".join(fields[5:6]))}
            speaker = "".join(fields[7:8]).replace("<NA>", "")
            is_talker = fields[2].isdecimal() and speaker == f"ch{int(fields[2]) - 1}"
            if is_talker and reading.to_cut and reading.labels:
                name, notes["channel"] = f"{name}-{speaker}", int(fields[2]) - 1
            own = {} if speaker in OWN_TEXTS else {"speaker": speaker}
            are_initials = speaker.isupper()
            turn = label(
                start, round(start + length, 7), speaker or None, own, is_class=not are_initials
            )
            channel, track = notes.get("channel"), notes.get("track")
            yield Record(text.path, number, name, labels=[turn], channel=channel, track=track)
