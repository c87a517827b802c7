"""`detect`, `trim` and `split`: inputs to outputs, with a journal to resume from."""

import itertools
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from torchepd.batch.files import Source
from torchepd.batch.plan import outputs
from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job, Outcome, groups_of, rows_of
from torchepd.batch.plan.naming import MemberIds
from torchepd.batch.plan.options import TALKERS, Options
from torchepd.batch.results import listing
from torchepd.batch.results.journal import Journal, fingerprints
from torchepd.batch.results.left_out import LeftOut, left_out_of
from torchepd.batch.results.report import Report, print_bytes, say
from torchepd.batch.results.resuming import SharedOutput, kept_outcomes
from torchepd.batch.work import dispatch
from torchepd.detectors.base import Detector
from torchepd.io import names
from torchepd.io.audio.conversion import LOSSY
from torchepd.io.labels import kaldi, writers
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.label_files import LabelFolder, refuse_foreign
from torchepd.io.labels.records import Notes

_PROGRESS = ".progress"
_TOOLKITS = {"kaldi": "Kaldi", "lhotse": "Lhotse", "nemo": "NeMo"}  # they open the audio themselves
Finished = Iterator[tuple[Job, Outcome]]


class Command:
    """One use of the command line.

    Attributes:
        errors: a message for each input that failed, once it is over.
    """

    def __init__(self, detector: Detector, options: Options) -> None:
        self.errors: list[str] = []
        self._report: Report
        self._left_out: LeftOut
        self._inputs: Inputs
        self._settings = fingerprints(detector, options)
        self._pipeline = dispatch.prepare(detector, options)
        self._options = self._pipeline.options

    def write_labels(self, sources: Sequence[str], output: Path | None, name: str) -> None:
        """Detect speech and write it in the format `name`, to `output` or standard output."""
        form = writers.FORMATS[name]
        if self._options.quality and not self._options.limits and name != "jsonl":
            raise ValueError(f"only jsonl has a place for --quality, and this output is {name}")
        with self._read(sources) as inputs:
            jobs = inputs.jobs(*_id_rules(form))
            outputs.check_list(inputs, jobs, self._options.left_out, output)
            several = outputs.is_several(jobs) or self._options.by_channel
            as_file = output is None or output.suffix.lower() == form.suffix.lower()
            _warn_of_paths(jobs, name)
            if form.render is None or (form.own_file and (several or not as_file)):
                if output is None or (form.own_file and as_file and not output.is_dir()):
                    raise ValueError("this format needs several files; name a folder with -o")
                self._write_folder(inputs, jobs, output, name)
            elif output is None or (output.exists() and not (output.is_file() or output.is_dir())):
                with self._processing(jobs, None, form) as finished:
                    for some in _unless_empty(finished):
                        _write_stream(
                            output, self._form(name, jobs), self._labels(some, name, jobs)
                        )
            else:
                self._write_file(inputs, jobs, output, name)

    def write_audio(
        self,
        sources: Iterable[Source],
        output: Path,
        take: Callable[[list[listing.Fields]], None] | None = None,
    ) -> None:
        """Trim or split into `output`. The new files' rows go to `take`, or standard output."""
        output = output.absolute()
        folder = None if outputs.is_audio_file(output) else output
        journal = folder / _PROGRESS if folder else _beside(output)
        with self._read(sources, output) as inputs:
            jobs = outputs.with_targets(inputs, output, self._options)
            outputs.check_list(inputs, jobs, self._options.left_out, output)
            if inputs.unused_labels:
                say(f"{inputs.unused_labels} has labels, which count only with --use-labels")
            is_idle = self._options.cut == "split" and "max_chunk" not in self._options.rules
            if is_idle and self._options.max_pause is not None:
                say("warning: --max-pause needs --max-chunk here, as only chunks hold pauses")
            may_be_lossy = (job.is_shard or job.target.lower().endswith(LOSSY) for job in jobs)
            if self._options.conversion.bit_rate and not any(may_be_lossy):
                say(
                    "warning: --bit-rate does nothing here; add a lossy --audio-format, such as mp3"
                )
            stale = listing.earlier_clips(jobs, output, self._options)
            with self._processing(
                jobs, journal, writers.FORMATS["jsonl"], folder=folder
            ) as finished:
                for job, outcome in finished:
                    rows = list(listing.rows(job, outcome, self._options))
                    stale.difference_update(row["audio_filepath"] for row in rows)
                    (take or _print_rows)(rows)
                _warn_of_stale(stale)

    def _read(self, sources: Iterable[Source], output: Path | None = None) -> Inputs:
        self._inputs = Inputs(sources, self._options, output)
        for warning in self._inputs.warnings():
            say(f"warning: {warning}")
        return self._inputs

    def _form(self, name: str, jobs: Sequence[Job]) -> writers.Format:
        has_tracks = any(job.track_in(self._options) is not None for job in jobs)
        return writers.with_tracks(writers.FORMATS[name]) if has_tracks else writers.FORMATS[name]

    def _write_file(self, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
        form = writers.FORMATS[name]
        if output.is_dir():
            raise ValueError(f"{output}: is a folder, but this format is one file")
        outputs.refuse_overwriting(inputs, jobs, [output])
        if names.is_audio_name(output.name):
            raise ValueError(f"{output}: is named like audio, but would hold labels")
        _warn_of_name(output, name)
        output = output.resolve()
        if form.own_file:
            self._write_own_files(jobs, output.parent, [output], name, only=output)
            return
        for folder in output.parents:
            LabelFolder(folder).give_up(output)
        with self._processing(jobs, _beside(output), form, SharedOutput(output, name)) as finished:
            for some in _unless_empty(finished):
                writers.write_file(output, self._form(name, jobs), self._labels(some, name, jobs))

    def _write_folder(self, inputs: Inputs, jobs: list[Job], output: Path, name: str) -> None:
        form = writers.FORMATS[name]
        outputs.require_folder(output)
        if not output.is_dir():
            _warn_of_name(output, name)
        if form.own_file:
            files = [output / f"{j.id}{form.suffix}" for j in jobs if not (j.error or j.is_shard)]
            files = list(outputs.at_stake(files, self._options))
            outputs.refuse_overwriting(inputs, jobs, files)
            self._write_own_files(jobs, output, files, name)
            return
        outputs.refuse_overwriting(inputs, jobs, [output / name for name in kaldi.FILES])
        refuse_foreign([output / "text", output / "utt2spk"], form)
        cause = "Kaldi would take this path for a command, or for two lines"
        jobs = [
            j if j.error or kaldi.can_list(j.path) else j._replace(error=f"{j.path}: {cause}")
            for j in jobs
        ]
        shared = SharedOutput(output / "wav.scp", name)
        with self._processing(jobs, output / _PROGRESS, form, shared) as finished:
            for some in _unless_empty(finished):
                writers.write_kaldi(output, self._labels(some, name, jobs))
                if not (output / "segments").stat().st_size:
                    say(f"warning: {output}: no speech was found, and Kaldi refuses such a folder")

    def _write_own_files(
        self, jobs: list[Job], root: Path, at_stake: list[Path], name: str, only: Path | None = None
    ) -> None:
        """Write a file for each recording under `root`; a lone one to `only`, if that is given."""
        form, folder, resume = writers.FORMATS[name], LabelFolder(root), self._options.resume
        folder.refuse_replacing(at_stake, form, resume=resume)
        with self._processing(jobs, _beside(only) if only else root / _PROGRESS, form) as finished:
            for labels in self._labels(finished, name, jobs):
                path = only or root / f"{labels.id}{form.suffix}"
                if folder.write(path, form, labels):
                    continue
                if resume and folder.origin_of(path):
                    say(f"keeping {path}, which has been edited")
                else:
                    cause = "may have been edited, so it is kept; delete it to have it replaced"
                    self._report.fail(f"{path}: {cause}")

    def _labels(self, finished: Finished, name: str, jobs: Sequence[Job]) -> Iterator[Labels]:
        text = "pause" if self._options.invert else "speech"
        ids = {job.id for job in jobs} if self._options.by_channel else ()
        for job, found in finished:
            outcome = found.on(self._options.clock)
            shape = (outcome.rate, outcome.frames, outcome.channels)
            for row in rows_of(job, outcome):
                if not row.passes(self._options):
                    continue
                spans = [(segment.start, segment.end) for segment in row.segments]
                extra = {**job.extra, "quality": row.quality[0]} if row.quality else job.extra
                labels = Labels(
                    job.id + row.mark, job.path, *shape, row.channel, spans, extra, text
                )
                track = job.track_in(self._options)
                labels = labels._replace(track=track, has_namesake=labels.id in ids)
                if name == "rttm" and job.channel == TALKERS and not self._options.invert:
                    labels = labels._replace(
                        id=job.id, text=f"ch{row.channel}"
                    )  # one call's speakers
                yield labels

    @contextmanager
    def _processing(
        self,
        jobs: Sequence[Job],
        journal_path: Path | None,
        form: writers.Format,
        output: SharedOutput | None = None,
        folder: Path | None = None,
    ) -> Iterator[Finished]:
        """Yield the recordings that succeed, in order and on the samples' clock, to be written.

        Args:
            folder: the one that is to get clips.
        """
        options = self._options
        if options.resume and journal_path is None:
            raise ValueError("--resume needs -o with a file or a folder to continue")
        with ExitStack() as stack:
            self._report = report = stack.enter_context(
                closing(Report(len(jobs), options, self._inputs))
            )
            journal, kept = None, {}
            if journal_path is not None:
                journal = Journal(journal_path, self._settings, resume=options.resume)
                stack.enter_context(closing(journal))
                if journal.was_there and not options.resume:
                    say("starting again; --resume would have continued the earlier run")
                kept = kept_outcomes(jobs, journal, output, options.column) if output else {}
                if kept := {
                    k: own for k, own in kept.items() if own.quality or not options.quality
                }:
                    say(f"keeping {len(kept):,} rows, whichever options they were made with")
            try:
                ids = MemberIds(jobs, *_id_rules(form))
                with left_out_of(options, folder) as self._left_out:
                    yield stack.enter_context(closing(self._finished(jobs, journal, kept, ids)))
            except OSError as error:
                if journal is None or isinstance(error, BrokenPipeError):
                    raise
                where = error.filename or journal.path.parent
                cause = f"{where}: {error.strerror}" if error.strerror else str(error).rstrip(".")
                raise OSError(f"{cause}; --resume continues from here") from error
            report.summarise(self._left_out.summary())
            self.errors = report.errors
            # Hours of work are worth keeping for a second try at the files that failed.
            if journal is not None and not (report.failed and len(groups_of(jobs, 1)) > 1):
                journal.remove()

    def _finished(
        self, jobs: Sequence[Job], journal: Journal | None, kept: dict[str, Outcome], ids: MemberIds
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
                    recordings, resumed = ids.recordings(job, outcome), not is_new(job)
                    self._report.expect(len(recordings) - 1)
                    for recording, own in recordings:
                        self._report.count(recording, own, resumed=resumed)
                        self._left_out.add(recording, own)
                        if not own.error:
                            yield recording, own


def _print_rows(rows: list[listing.Fields]) -> None:
    print_bytes("".join(map(json_line, rows)).encode())


def _beside(output: Path) -> Path:
    return output.with_name(output.name + _PROGRESS)


def _id_rules(form: writers.Format) -> tuple[Callable[[str], str], Callable[[str], str]]:
    """What makes an id fit a format, and what must differ between two."""
    return form.safe_id, str.casefold if form.own_file else str


def _warn_of_paths(jobs: Sequence[Job], name: str) -> None:
    if toolkit := _TOOLKITS.get(name):
        if any(job.is_shard or (job.member and not job.error) for job in jobs):
            say(f"warning: {toolkit} cannot open paths inside archives; split writes files")
        elif any(job.remote for job in jobs):
            say(f"warning: {toolkit} will take these URLs for files; split writes local ones")


def _unless_empty(found: Finished) -> Iterator[Finished]:
    """`found` once, or never: a run in which everything fails leaves an older output alone."""
    for first in itertools.islice(found, 1):
        yield itertools.chain([first], found)


def _write_stream(device: Path | None, form: writers.Format, found: Iterator[Labels]) -> None:
    if device is None:
        writers.write_stream(print_bytes, form, found)
        sys.stdout.flush()
    else:
        with device.open("wb") as file:
            writers.write_stream(file.write, form, found)


def _warn_of_name(output: Path, name: str) -> None:
    if warning := writers.contradiction(output, name):
        say(f"warning: {warning}")


def _warn_of_stale(paths: set[str]) -> None:
    notes = Notes()
    for path in sorted(paths):
        notes.add("stale files in the output, which this run did not write", path)
    for warning in notes:
        say(f"warning: {warning}")
