"""Where a run's labels and audio go, and the checks that keep them off its inputs."""

import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from torchepd.batch.earlier import SharedOutput, identity
from torchepd.batch.inputs import Inputs
from torchepd.batch.jobs import Job, Outcome, excerpts, tracks, unpacked_folder, unpacked_path
from torchepd.batch.report import print_bytes, say
from torchepd.batch.run import PROGRESS, Finished, Run
from torchepd.io import names
from torchepd.io.audio.clock import Clock
from torchepd.io.audio.excerpts import CONTAINERS, writable_suffix
from torchepd.io.labels import kaldi, writers
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.segments import Segment

_TOOLKITS = {"kaldi": "Kaldi", "lhotse": "Lhotse", "nemo": "NeMo"}  # they open the audio themselves


def write_labels(run: Run, sources: Sequence[str], output: Path | None, name: str) -> None:
    """Detect speech and write it in the format `name`, to `output` or standard output."""
    form = writers.FORMATS[name]
    with run.inputs(sources) as inputs:
        jobs = inputs.jobs(form.safe_id, str.casefold if form.own_file else str)
        several = sum(not job.error for job in jobs) > 1 or run.channel == "each"
        as_file = output is None or output.suffix.lower() == form.suffix.lower()
        if name in _TOOLKITS and any(job.member and not job.error for job in jobs):
            say(f"warning: {_TOOLKITS[name]} cannot open paths inside archives; split writes files")
        if form.render is None or (form.own_file and (several or not as_file)):
            if output is None or (form.own_file and as_file and not output.is_dir()):
                raise ValueError("this format needs several files; name a folder with -o")
            _write_folder(run, inputs, jobs, output, name)
        elif output is None or (output.exists() and not (output.is_file() or output.is_dir())):
            with run.over(jobs, None) as finished:
                _write_stream(output, form, _labels(finished, run.clock))
        else:
            _write_file(run, inputs, jobs, output, name)


def write_audio(run: Run, sources: Sequence[str], output: Path) -> None:
    """Trim or split into `output`, and list the new files on standard output."""
    output = output.absolute()
    with run.inputs(sources, output) as inputs:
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
                print_bytes("".join(_listing(job, outcome, run)).encode())


def _labels(finished: Finished, clock: str) -> Iterator[Labels]:
    for job, found in finished:
        outcome = found.on(clock)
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


def _write_file(run: Run, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
    form = writers.FORMATS[name]
    if output.is_dir():
        raise ValueError(f"{output}: is a folder, but this format is one file")
    _refuse_overwriting(inputs, jobs, [output])
    if names.is_audio_name(output.name):
        raise ValueError(f"{output}: is named like audio, but would hold labels")
    _warn_of_name(output, name)
    output = output.resolve()
    shared = None if form.own_file else SharedOutput(output, name)
    with run.over(jobs, output.with_name(output.name + PROGRESS), shared) as finished:
        for labels in _unless_empty(_labels(finished, run.clock)):
            writers.write_file(output, form, labels)


def _write_folder(run: Run, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
    form, shared = writers.FORMATS[name], None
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
        shared = SharedOutput(output / "wav.scp", name)
    if not output.is_dir():
        _warn_of_name(output, name)
    with run.over(jobs, output / PROGRESS, shared) as finished:
        for labels in _unless_empty(_labels(finished, run.clock)):
            writers.write_folder(output, form, labels)
            if shared and not (output / "segments").stat().st_size:
                say(f"warning: {output}: no speech was found, and Kaldi refuses such a folder")


def _warn_of_name(output: Path, name: str) -> None:
    if warning := writers.contradiction(output, name):
        say(f"warning: {warning}")


def _targets(jobs: list[Job], folders: list[str], output: Path) -> list[Path]:
    """Each recording's place in a copy of the inputs' folder tree."""
    paths = [unpacked_path(job) for job in jobs if not job.source]
    packed = {job.member.archive: job.member for job in jobs if job.member}
    places = iter(
        names.below_common_folder(paths, [*folders, *map(unpacked_folder, packed.values())])
    )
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
    existing = {own: path for path in targets if (own := identity(path))}
    for source in [*inputs.lists, *(job.path for job in jobs)] if existing else ():
        if clash := existing.get(identity(source) or (0, 0)):
            raise ValueError(f"{clash}: is an input, and inputs are never overwritten")


def _refuse_foreign(files: Iterable[Path], form: writers.Format) -> None:
    """A folder's files were not named one by one, and may be transcripts or hand-made labels."""
    for path in files:
        if path.is_file() and not re.fullmatch(form.written, path.read_bytes()):
            raise ValueError(
                f"{path}: would be replaced, but torchepd did not write it; choose another folder"
            )


def _require_folder(output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: is a file, but the output is a folder")


def _listing(job: Job, outcome: Outcome, run: Run) -> Iterator[str]:
    cut, clock = run.cut, Clock(outcome.steps if run.clock == "player" else ())
    for track in tracks(job, outcome):
        for number, (start, end, path) in enumerate(excerpts(job, track, cut), 1):
            frames = round(end * outcome.rate) - round(start * outcome.rate)
            name = job.id + track.mark + (f"_{number:04d}" if cut == "split" else "")
            row = {"id": name, "audio_filepath": str(path), "duration": frames / outcome.rate}
            parts = clock.segments([Segment(start, end, 1.0)]) or [Segment(0.0, 0.0, 1.0)]
            span = [parts[0].start, parts[-1].end]
            yield json_line(row | {"source_filepath": job.path, "source_span": span})
