"""`detect`, `trim` and `split`: inputs to outputs, with a journal to resume from."""

import itertools
import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from torchepd.batch.plan import outputs
from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job, Outcome, excerpts, groups_of, rows_of
from torchepd.batch.plan.options import Options
from torchepd.batch.results.journal import Journal, fingerprints
from torchepd.batch.results.report import Report, print_bytes, say
from torchepd.batch.results.resuming import SharedOutput, kept_outcomes
from torchepd.batch.work import dispatch
from torchepd.detectors.base import Detector
from torchepd.io import names
from torchepd.io.audio.clock import Clock
from torchepd.io.labels import kaldi, writers
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.segments import Segment

_PROGRESS = ".progress"
_TOOLKITS = {"kaldi": "Kaldi", "lhotse": "Lhotse", "nemo": "NeMo"}  # they open the audio themselves
Finished = Iterator[tuple[Job, Outcome]]


class Command:
    """One use of the command line.

    Attributes:
        failed: how many inputs failed, once it is over.
    """

    def __init__(self, detector: Detector, options: Options) -> None:
        self.failed = 0
        self._options = options
        self._settings = fingerprints(detector, options)
        self._pipeline = dispatch.prepare(detector, options)

    def write_labels(self, sources: Sequence[str], output: Path | None, name: str) -> None:
        """Detect speech and write it in the format `name`, to `output` or standard output."""
        form = writers.FORMATS[name]
        with Inputs(sources, self._options) as inputs:
            jobs = inputs.jobs(form.safe_id, str.casefold if form.own_file else str)
            several = sum(not job.error for job in jobs) > 1 or self._options.channel == "each"
            as_file = output is None or output.suffix.lower() == form.suffix.lower()
            if (kit := _TOOLKITS.get(name)) and any(job.member and not job.error for job in jobs):
                say(f"warning: {kit} cannot open paths inside archives; split writes files")
            if form.render is None or (form.own_file and (several or not as_file)):
                if output is None or (form.own_file and as_file and not output.is_dir()):
                    raise ValueError("this format needs several files; name a folder with -o")
                self._write_folder(inputs, jobs, output, name)
            elif output is None or (output.exists() and not (output.is_file() or output.is_dir())):
                with self._processing(jobs, None) as finished:
                    _write_stream(output, form, _labels(finished, self._options))
            else:
                self._write_file(inputs, jobs, output, name)

    def write_audio(self, sources: Sequence[str], output: Path) -> None:
        """Trim or split into `output`, and list the new files on standard output."""
        output = output.absolute()
        journal = _beside(output) if outputs.is_audio_file(output) else output / _PROGRESS
        with Inputs(sources, self._options, output) as inputs:
            jobs = outputs.with_targets(inputs, output, self._options)
            with self._processing(jobs, journal) as finished:
                for job, outcome in finished:
                    print_bytes("".join(_listing(job, outcome, self._options)).encode())

    def _write_file(self, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
        form = writers.FORMATS[name]
        if output.is_dir():
            raise ValueError(f"{output}: is a folder, but this format is one file")
        outputs.refuse_overwriting(inputs, jobs, [output])
        if names.is_audio_name(output.name):
            raise ValueError(f"{output}: is named like audio, but would hold labels")
        _warn_of_name(output, name)
        output = output.resolve()
        shared = None if form.own_file else SharedOutput(output, name)
        with self._processing(jobs, _beside(output), shared) as finished:
            for labels in _unless_empty(_labels(finished, self._options)):
                writers.write_file(output, form, labels)

    def _write_folder(self, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
        form, shared = writers.FORMATS[name], None
        outputs.require_folder(output)
        if form.own_file:
            files = [output / f"{job.id}{form.suffix}" for job in jobs if not job.error]
            files = list(outputs.at_stake(files, self._options))
            outputs.refuse_overwriting(inputs, jobs, files)
            outputs.refuse_foreign(files, form)
        else:
            outputs.refuse_overwriting(inputs, jobs, [output / name for name in kaldi.FILES])
            outputs.refuse_foreign([output / "text", output / "utt2spk"], form)
            cause = "Kaldi would take this path for a command, or for two lines"
            jobs = [
                j if j.error or kaldi.can_list(j.path) else j._replace(error=f"{j.path}: {cause}")
                for j in jobs
            ]
            shared = SharedOutput(output / "wav.scp", name)
        if not output.is_dir():
            _warn_of_name(output, name)
        with self._processing(jobs, output / _PROGRESS, shared) as finished:
            for labels in _unless_empty(_labels(finished, self._options)):
                writers.write_folder(output, form, labels)
                if shared and not (output / "segments").stat().st_size:
                    say(f"warning: {output}: no speech was found, and Kaldi refuses such a folder")

    @contextmanager
    def _processing(
        self, jobs: Sequence[Job], journal_path: Path | None, output: SharedOutput | None = None
    ) -> Iterator[Finished]:
        """Yield the jobs that succeed, in order and on the samples' clock, to be written."""
        options = self._options
        if options.resume and journal_path is None:
            raise ValueError("--resume needs -o with a file or a folder to continue")
        with ExitStack() as stack:
            report = stack.enter_context(closing(Report(len(jobs), options)))
            journal, kept = None, {}
            if journal_path is not None:
                journal = Journal(journal_path, self._settings, resume=options.resume)
                stack.enter_context(closing(journal))
                if journal.was_there and not options.resume:
                    say("starting again; --resume would have continued the earlier run")
                if output and (kept := kept_outcomes(jobs, journal, output, options.column)):
                    say(f"keeping {len(kept):,} rows, whichever options they were made with")
            try:
                yield stack.enter_context(closing(self._finished(jobs, journal, kept, report)))
            except OSError as error:
                if journal is None or isinstance(error, BrokenPipeError):
                    raise
                where = error.filename or journal.path.parent
                cause = f"{where}: {error.strerror}" if error.strerror else str(error).rstrip(".")
                raise OSError(f"{cause}; --resume continues from here") from error
            report.summarise()
            self.failed = report.failed
            # Hours of work are worth keeping for a second try at the files that failed.
            if journal is not None and not (report.failed and len(groups_of(jobs, 1)) > 1):
                journal.remove()

    def _finished(
        self,
        jobs: Sequence[Job],
        journal: Journal | None,
        kept: Mapping[str, Outcome],
        report: Report,
    ) -> Generator[tuple[Job, Outcome], None, None]:
        def is_new(job: Job) -> bool:
            return job.id not in kept and (journal is None or job not in journal)

        with closing(dispatch.process(self._pipeline, jobs, is_new)) as tasks:
            for pairs in tasks:
                if journal is not None:
                    journal.record([pair for pair in pairs if is_new(pair[0])])
                for job, outcome in pairs:
                    if journal is not None and job in journal:
                        outcome = journal.outcome(job)
                    elif not job.error:
                        outcome = kept.get(job.id, outcome)
                    report.count(job, outcome, resumed=not is_new(job))
                    if not outcome.error:
                        yield job, outcome


def _beside(output: Path) -> Path:
    return output.with_name(output.name + _PROGRESS)


def _labels(finished: Finished, options: Options) -> Iterator[Labels]:
    for job, found in finished:
        outcome = found.on(options.clock)
        shape = (outcome.rate, outcome.frames, outcome.channels)
        for mark, channel, segments in rows_of(job, outcome):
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


def _warn_of_name(output: Path, name: str) -> None:
    if warning := writers.contradiction(output, name):
        say(f"warning: {warning}")


def _listing(job: Job, outcome: Outcome, options: Options) -> Iterator[str]:
    cut, clock = options.cut, Clock(outcome.steps if options.clock == "player" else ())
    for row in rows_of(job, outcome):
        for number, (start, end, path) in enumerate(excerpts(job, row, cut), 1):
            frames = round(end * outcome.rate) - round(start * outcome.rate)
            name = job.id + row.mark + (f"_{number:04d}" if cut == "split" else "")
            line = {"id": name, "audio_filepath": str(path), "duration": frames / outcome.rate}
            parts = clock.segments([Segment(start, end, 1.0)]) or [Segment(0.0, 0.0, 1.0)]
            span = [parts[0].start, parts[-1].end]
            yield json_line(line | {"source_filepath": job.path, "source_span": span})
