"""Where a run's labels and audio go, and the checks that keep them off its inputs."""

import itertools
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from torchepd.batch.inputs import Inputs
from torchepd.batch.jobs import Job, Outcome, excerpts, tracks
from torchepd.batch.report import print_bytes
from torchepd.batch.run import PROGRESS, Finished, Run
from torchepd.io import names, writers
from torchepd.io.entries import Collector, Entry
from torchepd.io.excerpts import CONTAINERS, writable_suffix
from torchepd.io.formats import kaldi
from torchepd.io.formats.labels import Labels, json_line
from torchepd.io.manifests import collect
from torchepd.segments import Segment


def write_labels(run: Run, sources: Sequence[str], output: Path | None, name: str | None) -> None:
    """Detect speech and write it in the format `name`, to `output` or standard output."""
    form = writers.FORMATS[name or writers.format_for(output)]
    with Inputs(sources, channel=run.channel) as inputs:
        jobs = inputs.jobs(form.safe_id, str.casefold if form.own_file else str)
        several = sum(not job.error for job in jobs) > 1 or run.channel == "each"
        as_file = output is None or output.suffix.lower() == form.suffix.lower()
        if form.render is None or (form.own_file and (several or not as_file)):
            if output is None or (form.own_file and as_file and not output.is_dir()):
                raise ValueError("this format needs several files; name a folder with -o")
            _write_folder(run, inputs, jobs, output, form)
        elif output is None or (output.exists() and not (output.is_file() or output.is_dir())):
            with run.over(jobs, None) as finished:
                _write_stream(output, form, _labels(finished))
        else:
            _write_file(run, inputs, jobs, output, form)


def write_audio(run: Run, sources: Sequence[str], output: Path) -> None:
    """Trim or split into `output`, and list the new files on standard output."""
    output = output.absolute()
    with Inputs(sources, channel=run.channel, output=output) as inputs:
        jobs = inputs.jobs()
        readable = [job for job in jobs if not job.error]
        if names.is_audio_name(output.name) and not output.is_dir():
            if len(readable) > 1:
                raise ValueError(f"{output}: several recordings need a folder, not a file")
            if output.suffix.lower() not in CONTAINERS:
                raise ValueError(f"{output}: can write only {', '.join(CONTAINERS)}")
            targets, journal = [output], output.with_name(output.name + PROGRESS)
        else:
            _require_folder(output)
            if any(output.resolve() == Path(folder).resolve() for folder in inputs.folders):
                raise ValueError(f"{output}: is an input; write to another folder")
            if inputs.passed_over is not None:
                _claim(output, inputs.passed_over)
            targets, journal = _targets(readable, inputs.folders, output), output / PROGRESS
        _refuse_overwriting(inputs, jobs, _at_stake(targets, run))
        remaining = iter(targets)
        jobs = [job if job.error else job._replace(target=str(next(remaining))) for job in jobs]
        with run.over(jobs, journal) as finished:
            for job, outcome in finished:
                print_bytes("".join(_listing(job, outcome, run.cut)).encode())


def _labels(finished: Finished) -> Iterator[Labels]:
    for job, outcome in finished:
        shape = (outcome.rate, outcome.frames, outcome.channels)
        for mark, channel, segments in tracks(job, outcome):
            spans = [(segment.start, segment.end) for segment in segments]
            yield Labels(job.id + mark, job.path, *shape, channel, spans, job.extra)


def _unless_empty(found: Iterator[Labels]) -> Iterator[Iterator[Labels]]:
    """`found` once, or never: a run in which everything fails leaves an older output alone."""
    for first in itertools.islice(found, 1):
        yield itertools.chain([first], found)


def _write_stream(device: Path | None, form: writers.Format, found: Iterator[Labels]) -> None:
    for labels in _unless_empty(found):
        if device is None:
            writers.write_stream(print_bytes, form, labels)
            sys.stdout.flush()
        else:
            with device.open("wb") as file:
                writers.write_stream(file.write, form, labels)


def _write_file(
    run: Run, inputs: Inputs, jobs: list[Job], output: Path, form: writers.Format
) -> None:
    if output.is_dir():
        raise ValueError(f"{output}: is a folder, but this format is one file")
    _refuse_overwriting(inputs, jobs, [output])
    if names.is_audio_name(output.name):
        raise ValueError(f"{output}: is named like audio, but would hold labels")
    output = output.resolve()
    journal = output.with_name(output.name + PROGRESS)
    readable = run.resume and form is writers.FORMATS["jsonl"] and output.is_file()
    known = _already_in(output, jobs) if readable and not journal.exists() else None
    with run.over(jobs, journal, known) as finished:
        for labels in _unless_empty(_labels(finished)):
            writers.write_file(output, form, labels)


def _write_folder(
    run: Run, inputs: Inputs, jobs: list[Job], output: Path, form: writers.Format
) -> None:
    _require_folder(output)
    if form.own_file:
        files = [output / f"{job.id}{form.suffix}" for job in jobs if not job.error]
        _refuse_overwriting(inputs, jobs, files := list(_at_stake(files, run)))
        _refuse_foreign(files, form)
    else:
        _refuse_overwriting(inputs, jobs, [output / name for name in kaldi.FILES])
        _refuse_foreign([output / "text", output / "utt2spk"], form)
        cause = "Kaldi would take this path for a command, or for two lines"
        jobs = [
            j if j.error or kaldi.can_list(j.path) else j._replace(error=f"{j.path}: {cause}")
            for j in jobs
        ]
    with run.over(jobs, output / PROGRESS) as finished:
        for labels in _unless_empty(_labels(finished)):
            writers.write_folder(output, form, labels)


def _already_in(output: Path, jobs: list[Job]) -> dict[str, Outcome]:
    """The outcomes that JSON Lines written earlier hold, for files that have not changed since."""
    try:
        entries = collect(output, Collector(output.parent, on_error=lambda message: None))
    except ValueError:
        return {}
    _refuse_dropping(output, entries, jobs)
    written, known = output.stat().st_mtime_ns, {}
    rows = {(e.id, str(e.audio_filepath), str(e.extra.get("channel"))): e for e in entries}
    for job in jobs:
        row = rows.get((job.id, job.path, str(job.channel)))
        if row and row.duration and row.segments is not None and job.stamp[1] <= written:
            frames, rate = row.duration.as_integer_ratio()  # gives back the very same float
            segments = [Segment(start, end, 1.0) for start, end in row.segments]
            known[job.id] = Outcome([segments], rate, frames)
    return known


def _refuse_dropping(output: Path, entries: list[Entry], jobs: list[Job]) -> None:
    """Resuming must not cost the rows of recordings that are still there."""
    paths = {job.path for job in jobs}
    others = [entry.audio_filepath for entry in entries if str(entry.audio_filepath) not in paths]
    reached = {None, *map(_identity, paths)} if others else set()
    for path in others:
        if _identity(path) not in reached:
            raise ValueError(
                f"{output}: has a row for {path}, which is not among the inputs; name the earlier "
                "inputs too, or leave out --resume to replace the file"
            )


def _targets(jobs: list[Job], folders: list[str], output: Path) -> list[Path]:
    """Each recording's place in a copy of the inputs' folder tree."""
    paths = [job.path for job in jobs if not job.source]
    places = iter(names.below_common_folder(paths, folders))
    wanted = [Path("stdin.wav" if job.source else next(places)) for job in jobs]
    wanted = [path.with_suffix(writable_suffix(path)) for path in wanted]
    stems: dict[str, list[str]] = {}
    for path in wanted:
        stems.setdefault(path.suffix.lower(), []).append(names.without_suffix(str(path)))
    unique = {suffix: iter(names.made_unique(own, str.casefold)) for suffix, own in stems.items()}
    return [output / f"{next(unique[path.suffix.lower()])}{path.suffix}" for path in wanted]


def _at_stake(targets: list[Path], run: Run) -> Iterator[Path]:
    """The existing files that writing `targets`, or their numbered pieces, could replace."""
    mark = r"-ch\d+" * (run.channel == "each") + r"_\d{4,}" * (run.cut == "split")
    wanted = {(target.parent, target.name.casefold()) for target in targets}
    for folder in {folder for folder, _ in wanted if folder.is_dir()}:
        for path in folder.iterdir():
            stem, marked = re.subn(f"{mark}$", "", path.stem.casefold())
            if marked and (folder, stem + path.suffix.casefold()) in wanted:
                yield path


def _claim(output: Path, held: list[Path]) -> None:
    """Mark a folder inside the inputs as output; audio in an unmarked one is the user's own."""
    mark = output / ".torchepd-output"
    own = [path for path in held if names.is_audio_name(path.name)]
    if own and not mark.exists():
        raise ValueError(f"{own[0]}: is an input, inside the output folder; write to another")
    output.mkdir(parents=True, exist_ok=True)
    mark.touch()


def _refuse_overwriting(inputs: Inputs, jobs: list[Job], targets: Iterable[Path]) -> None:
    existing = {identity: path for path in targets if (identity := _identity(path))}
    for source in [*inputs.lists, *(job.path for job in jobs)] if existing else ():
        if clash := existing.get(_identity(source) or (0, 0)):
            raise ValueError(f"{clash}: is an input, and inputs are never overwritten")


def _refuse_foreign(files: Iterable[Path], form: writers.Format) -> None:
    """A folder's files were not named one by one, and may be transcripts or hand-made labels."""
    for path in files:
        if path.is_file() and not re.fullmatch(form.written, path.read_bytes()):
            raise ValueError(
                f"{path}: would be replaced, but torchepd did not write it; choose another folder"
            )


def _identity(path: str | Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _require_folder(output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: is a file, but the output is a folder")


def _listing(job: Job, outcome: Outcome, cut: str) -> Iterator[str]:
    for track in tracks(job, outcome):
        for number, (start, end, path) in enumerate(excerpts(job, track, cut), 1):
            frames = round(end * outcome.rate) - round(start * outcome.rate)
            name = job.id + track.mark + (f"_{number:04d}" if cut == "split" else "")
            row = {"id": name, "audio_filepath": str(path), "duration": frames / outcome.rate}
            yield json_line(row | {"source_filepath": job.path, "source_span": [start, end]})
