"""The clips that the filters leave out: their counts, their list, and a note for the report."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from torchepd.batch.plan.filters import Figures, failures, figure_of
from torchepd.batch.plan.jobs import Job, Outcome, Row, rows_of
from torchepd.batch.plan.options import Options
from torchepd.io.atomic import replacing
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.records import TRACK, is_transcript

LIST, RECORD = ".torchepd-left-out.jsonl", ".torchepd-run.json"  # in a folder of clips
NO_SPEECH = "no speech"


class RunRecord(NamedTuple):
    """What a manifest of clips cannot tell of the run that made them.

    Attributes:
        clips, left_out: how many were written, and how many not.
        reasons: how many failed each figure's filter.
        list: where those are listed.
    """

    recordings: int
    seconds: float
    speechless: int
    failed: int
    clips: int
    left_out: int
    reasons: dict[str, int]
    list: str

    @classmethod
    def above(cls, clip: Path) -> "RunRecord | None":
        """The nearest in the folders that hold `clip`."""
        for folder in clip.parents:
            with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
                stored = json.loads((folder / RECORD).read_bytes())
                reasons = {name: int(count) for name, count in stored["reasons"].items()}
                counts = {name: int(stored[name]) for name in cls._fields[:-2]}
                own = {"seconds": float(stored["seconds"]), "list": str(folder / stored["list"])}
                return cls(reasons=reasons, **counts | own)  # type: ignore[arg-type]
        return None


class LeftOut:
    """Takes note of a run's outcomes. `left_out_of` makes one."""

    def __init__(self, options: Options, path: Path | None, file: IO[bytes] | None) -> None:
        self._options, self._path, self._file = options, path, file
        self._counts: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()
        self._unknown: Counter[str] = Counter()
        self._seconds = 0.0

    def add(self, job: Job, outcome: Outcome) -> None:
        """Count a recording, and list what is left out of it."""
        limits = self._options.limits
        self._counts["failed" if outcome.error else "recordings"] += 1
        self._seconds += outcome.duration
        self._counts["speechless"] += bool(outcome.rows) and not any(outcome.rows)
        for row in rows_of(job, outcome):
            if self._options.cut and not row.segments:
                self._list(job, outcome, row, None, {"left_out": [NO_SPEECH]})
                continue
            for index, figures in enumerate(row.quality):
                reasons = failures(figures, limits)
                self._counts["left_out" if reasons else "clips"] += 1
                self._reasons.update(reasons)
                if reasons:
                    number = index if self._options.cut == "split" else None
                    self._list(job, outcome, row, number, {"quality": figures, "left_out": reasons})
                elif row.segments:
                    self._unknown.update(self._unchecked(figures))

    def summary(self) -> str:
        """The counts by reason, or "" without a filter. A clip may have several reasons."""
        if not (limits := self._options.limits):
            return ""
        count, total = self._counts["left_out"], self._counts["left_out"] + self._counts["clips"]
        noun = ("clip" if self._options.cut else "row") + "s" * (total != 1)
        reasons = (
            f"{self._reasons[figure_of(name)]:,} by --{name.replace('_', '-')}" for name in limits
        )
        parts = [f"left out {count:,} of {total:,} {noun}: {', '.join(reasons)}"]
        parts += [f"kept {n:,} whose {name} is not known" for name, n in self._unknown.items()]
        if count:
            parts.append(f"listed in {self._path}" if self._path else "--left-out FILE lists them")
        return "; ".join(parts)

    def record(self, listed: str) -> RunRecord:
        """The totals so far."""
        counts = {name: self._counts[name] for name in RunRecord._fields[:-2]}
        own = {"seconds": self._seconds, "reasons": dict(self._reasons), "list": listed}
        return RunRecord(**counts | own)  # type: ignore[arg-type]

    def _unchecked(self, figures: Figures) -> Iterator[str]:
        limited = map(figure_of, self._options.limits)
        return (name for name in limited if figures.get(name) is None)

    def _list(
        self, job: Job, outcome: Outcome, row: Row, clip: int | None, verdict: dict[str, Any]
    ) -> None:
        """A row of a manifest of the source, whose segments are those of one `clip` or of all."""
        if self._file is None:
            return
        segments = row.segments if clip is None else row.segments[clip : clip + 1]
        line = {
            "id": job.id + row.mark + ("" if clip is None else f"_{clip + 1:04d}"),
            "audio_filepath": job.path,
            "duration": outcome.duration,
            "segments": [segment[:2] for segment in segments],
            "channel": row.channel,
            TRACK: job.track_in(self._options),
        }
        is_whole = len(segments) == len(row.segments)
        fields = {
            key: value
            for key, value in job.extra.items()
            if key not in (*line, "quality") and (is_whole or not is_transcript(key))
        }
        line = {key: value for key, value in line.items() if value is not None}
        self._file.write(json_line(line | fields | verdict).encode())


@contextmanager
def left_out_of(options: Options, folder: Path | None = None) -> Iterator[LeftOut]:
    """For one run. Its files appear once the block has succeeded.

    Args:
        folder: where the run writes its clips. It gets the list unless the options name another
            place, and a `RunRecord`, but only if there is a filter or a list.
    """
    is_noted = folder is not None and bool(options.limits or options.left_out)
    path = options.left_out or (folder / LIST if folder and is_noted else None)
    with ExitStack() as stack:
        scratch = path and stack.enter_context(replacing(path, sole_writer=True))
        file = stack.enter_context(scratch.open("wb")) if scratch else None
        yield (own := LeftOut(options, path, file))
    if folder is None:
        return
    if path != folder / LIST:  # an earlier run's
        (folder / LIST).unlink(missing_ok=True)
    if is_noted:
        listed = str(options.left_out or LIST)
        with replacing(folder / RECORD, sole_writer=True) as scratch:
            scratch.write_text(json.dumps(own.record(listed)._asdict()))
    else:
        (folder / RECORD).unlink(missing_ok=True)
