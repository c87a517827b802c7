"""What `--resume` takes over from an earlier run's journal and output, and must not drop."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchepd.batch.plan.jobs import Job, Outcome
from torchepd.batch.plan.options import EACH, TALKERS
from torchepd.batch.plan.outputs import identity
from torchepd.batch.results.journal import Journal
from torchepd.dsp.quality.figures import Quality
from torchepd.io import archives, names
from torchepd.io.labels.entries import Entry
from torchepd.io.labels.manifests import Reader
from torchepd.io.labels.records import Reading
from torchepd.io.remote import Remote
from torchepd.segments import Segment

_ANY_CHANNEL = "any"  # for a format that does not tell a mix from a first channel


class SharedOutput(NamedTuple):
    """A file that holds the rows of all recordings, and so is written anew by each run."""

    path: Path
    format: str

    def kept(self, jobs: Sequence[Job], column: str) -> dict[str, Outcome]:
        """By id, the outcomes that it holds in full, for files that have not changed since.

        Raises:
            ValueError: it has a row that `jobs` would not give again.
        """
        if not self.path.is_file():
            return {}
        is_own = self.format == "jsonl"
        reading = Reading(labels=is_own, on_error=lambda _: None)
        reader = Reader(reading, urls=True, follows_rttm=False)  # URLs are compared, never opened
        try:
            is_rttm = self.format == "rttm"
            ids = dict.fromkeys(own.id for own in reader.records(self.path)) if is_rttm else {}
            entries = [] if is_rttm else reader.entries(self.path, self.path.parent)
        except ValueError:
            return {}
        own_ids = {job.id for job in jobs}
        for name in () if any(job.is_shard for job in jobs) else ids:  # whose ids are not known
            if own_ids.isdisjoint([name, name.rpartition("-ch")[0] or name]):
                raise _dropping(self.path, name)
        rows = [
            (str(entry.audio_filepath), entry.extra.get("channel") if is_own else _ANY_CHANNEL)
            for entry in entries
        ]
        _refuse_dropping(self.path, rows, jobs, column)
        return _outcomes(entries, jobs, self.path.stat().st_mtime_ns) if is_own else {}


def kept_outcomes(
    jobs: Sequence[Job], journal: Journal, output: SharedOutput, column: str
) -> dict[str, Outcome]:
    """The outcomes by id that a finished output gives, once no earlier row would be lost."""
    try:
        _refuse_dropping(journal.path, journal.recordings(), jobs, column)
        return output.kept(jobs, column) if journal.adds else {}
    except ValueError:
        if not journal.was_there:
            journal.remove()
        raise


def _refuse_dropping(
    holder: Path, rows: Iterable[tuple[str, object]], jobs: Sequence[Job], column: str
) -> None:
    """Resuming must not cost the `rows`, a path and a channel each, of audio that still exists."""
    channels: dict[object, list[object]] = {}
    for job in jobs:
        for path in {job.path, job.identity}:
            channels.setdefault(path, []).append(job.channel)
    others = [row for row in rows if not _covers(channels.get(row[0], []), row[1])]
    for job in jobs if others else ():  # a link may lead to the same recording
        own = (identity(job.member.archive), job.member.name) if job.member else identity(job.path)
        channels.setdefault(own, []).append(job.channel)
    for path, channel in others:
        if names.is_url(path):  # only the caller's URLs are opened, so it counts as still there
            archive, _ = Remote(path).in_archive() or (path, "")
            if not _covers(channels.get(str(archive), []), channel):
                raise _dropping(holder, path)
            continue
        recording: object = identity(path)
        if recording is None and (member := archives.member_at(path, column)) and not member.error:
            recording = (identity(member.archive), member.name)
        if recording is not None and not _covers(channels.get(recording, []), channel):
            raise _dropping(holder, f"a channel of {path}" if recording in channels else path)


def _covers(wanted: list[object], channel: object) -> bool:
    if not (channel in (None, EACH, TALKERS) or isinstance(channel, int)):
        return bool(wanted)
    return channel in wanted or (isinstance(channel, int) and (EACH in wanted or TALKERS in wanted))


def _dropping(holder: Path, recording: str) -> ValueError:
    return ValueError(
        f"{holder}: has a row for {recording}, which is not among the inputs; name the earlier "
        "inputs too, or leave out --resume to start again"
    )


def _is_measured(row: Entry) -> bool:
    figures = row.extra.get("quality")
    return (
        isinstance(figures, dict)
        and tuple(figures) == Quality._fields
        and all(isinstance(value, int | float | None) for value in figures.values())
    )


def _outcomes(entries: list[Entry], jobs: Sequence[Job], written: int) -> dict[str, Outcome]:
    known = {}
    rows = {(e.id, str(e.audio_filepath), str(e.extra.get("channel"))): e for e in entries}
    for job in jobs:
        row = rows.get((job.id, job.path, str(job.channel)))
        if row and row.duration and row.segments is not None and job.stamp[1] <= written:
            frames, rate = row.duration.as_integer_ratio()  # gives back the very same float
            segments = [Segment(start, end, 1.0) for start, end in row.segments]
            quality = [[row.extra["quality"]]] if _is_measured(row) else ()
            known[job.id] = Outcome(rows=[segments], rate=rate, frames=frames, quality=quality)
    return known
