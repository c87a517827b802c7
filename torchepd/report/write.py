"""`write_report`: a manifest in, a page out."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchepd.batch import detect_files
from torchepd.batch.results.left_out import RunRecord
from torchepd.io import names
from torchepd.io.atomic import replacing
from torchepd.io.labels.finding import Source
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.manifests import is_manifest_name
from torchepd.io.labels.records import TRACK
from torchepd.report import page
from torchepd.report.excerpts import loud_ones
from torchepd.report.picks import Group, Sample, shared_out
from torchepd.report.rows import Manifest, Row
from torchepd.report.survey import Survey

File = str | os.PathLike[str]
_EXTREMES = {
    "doubt": ("Most doubtful", "The detector was least sure here. Listen to the edges."),
    "snr": ("Noisiest", "The lowest SNR first. --min-snr leaves such clips out."),
    "clipped": ("Most clipped", "Look for flat tops. --max-clipped leaves such clips out."),
    "bandwidth": ("Narrowest", "These lack high sounds. --min-bandwidth leaves such clips out."),
    "longest": ("Longest", "A very long row may hold more than speech."),
    "shortest": ("Shortest", "A very short row may hold only part of a word."),
}


def write_report(
    manifest: File,
    output: File,
    *,
    to_correct: File | None = None,
    column: str = "audio",
    allow_urls: bool = False,
    on_warning: Callable[[str], None] | None = None,
) -> None:
    """Write a page of a manifest's totals and distributions, and of the excerpts worth hearing.

    Args:
        manifest: what `detect`, `trim` or `split` wrote, or any other manifest or labels.
        output: the HTML file, which holds all that it needs.
        to_correct: where to write the page's recordings as JSON Lines, with their segments.
        column: the one that holds a Parquet file's audio.
        allow_urls: whether to fetch the URLs that the manifest lists.
        on_warning: takes a message about bad rows or missing audio, which the page also has;
            by default `warnings.warn` does.

    Raises:
        OSError, ValueError: the message names the file and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> from torchepd.report import write_report
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rows, html = pathlib.Path(folder, "rows.jsonl"), pathlib.Path(folder, "report.html")
        ...     _ = rows.write_text('{"audio_filepath": "examples/sample.wav"}')
        ...     write_report(rows, html)
        ...     html.read_text("utf-8").count("<audio")
        1
    """
    path, output = Path(manifest), Path(output)
    corrections = None if to_correct is None else Path(to_correct)
    _check_outputs(path, output, corrections)
    bad_rows = page.Problems("could not be read, and count nowhere")
    survey = Survey(Manifest(path, bad_rows.add, allow_urls=allow_urls, column=column))
    if not survey.recordings:
        raise ValueError(bad_rows.examples[0] if bad_rows.count else f"{path}: lists no recordings")
    run = _run_behind(survey)
    groups = _groups(survey, run)
    problems = [own for own in (bad_rows, _missing(survey)) if own.count]
    html = page.render(survey, run, groups, problems)
    warn = on_warning or warnings.warn
    with replacing(output) as scratch:
        scratch.write_bytes(html.encode(errors="replace"))
    if corrections:
        lines = map(json_line, _to_correct(survey.manifest, groups, warn))
        with replacing(corrections) as scratch:
            scratch.write_bytes("".join(lines).encode())
    for own in problems:
        warn(f"{own.headline}, such as {own.examples[0]}")


def _check_outputs(manifest: Path, output: Path, corrections: Path | None) -> None:
    if output.is_dir():
        raise ValueError(f"{output}: is a folder; name the file to write")
    is_input = output.resolve() == manifest.resolve() or is_manifest_name(output.name)
    if is_input or names.is_audio_name(output.name) or names.is_archive_name(output.name):
        raise ValueError(f"{output}: is named like an input; name the page, such as report.html")
    if corrections and corrections.exists():
        raise ValueError(f"{corrections}: may hold corrections, so it is kept; delete it first")
    if corrections and corrections.resolve() == output.resolve():
        raise ValueError(f"{output}: cannot be both the page and the manifest")


def _run_behind(survey: Survey) -> RunRecord | None:
    """What the run that wrote just these clips noted in their folder."""
    clips = (row for row in survey.sample.rows() if row.origin)
    with suppress(ValueError, StopIteration):
        clip = survey.manifest.source(next(clips).record).audio
        run = RunRecord.above(clip) if isinstance(clip, Path) else None
        if run and run.clips == survey.clips == survey.sample.seen:
            return run
    return None


def _groups(survey: Survey, run: RunRecord | None) -> list[Group]:
    speechless, left_out = survey.speechless, Sample()
    with suppress(OSError, ValueError):  # the list is the user's to move or change
        for row in Manifest(Path(run.list), lambda _: None).rows() if run else ():
            (left_out if row.segments else speechless).offer(row)
    silent = speechless.rows()
    among = f" They are the loudest of {len(silent)} drawn at random." * (
        speechless.seen > len(silent)
    )
    loud = loud_ones(survey.manifest, silent)
    return shared_out(
        [
            *(Group(key, *words, survey.extremes[key].rows()) for key, words in _EXTREMES.items()),
            Group(
                "loud", "No speech, though loud", f"Listen for speech that was missed.{among}", loud
            ),
            Group("left-out", "Left out", "A few clips that the filters refused.", left_out.rows()),
            Group("random", "At random", "What the rest is like.", survey.sample.rows()),
        ]
    )


def _missing(survey: Survey) -> page.Problems:
    rows = survey.sample.rows()
    among = f", of {len(rows):,} drawn at random," * (survey.sample.seen > len(rows))
    missing = page.Problems("had no audio to be found", among)
    for row in sorted(rows, key=lambda row: row.record.line or 0):
        try:
            survey.manifest.require(survey.manifest.source(row.record).audio)
        except (OSError, ValueError) as error:
            missing.add(str(error))
    return missing


def _to_correct(
    manifest: Manifest, groups: Sequence[Group], warn: Callable[[str], None]
) -> Iterator[dict[str, Any]]:
    """Each recording once."""
    seen = set()
    for row in (row for group in groups for row in group.rows):
        try:
            source = manifest.source(row.record)
            if (key := (str(source.audio), str(source.channel), source.track)) not in seen:
                seen.add(key)
                yield _line(manifest, row, source)
        except (OSError, ValueError) as error:
            warn(f"not among those to correct: {error}")


def _line(manifest: Manifest, row: Row, source: Source) -> dict[str, Any]:
    """Where a row does not have all of its recording's segments, the default finds them."""
    manifest.require(source.audio)
    duration, segments = row.record.duration, row.segments
    if segments is None or (row.reasons and segments):
        channel = source.channel if isinstance(source.channel, int) else None
        found, *_ = detect_files(
            str(source.audio), channel=channel, track=source.track, column=manifest.column
        )
        if found.error:
            raise ValueError(found.error)
        duration, segments = found.duration, [(own.start, own.end) for own in found.segments]
    line = {
        "id": source.id or source.audio.stem,
        "audio_filepath": str(source.audio),
        "duration": duration,
        "segments": segments,
        "channel": source.channel,
        TRACK: source.track,
    }
    fields = {k: v for k, v in row.fields.items() if k not in (*line, "quality", "left_out")}
    return {key: value for key, value in line.items() if value is not None} | fields
