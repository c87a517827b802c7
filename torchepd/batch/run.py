"""A resumable run: outcomes come from the journal where it has them, else from the engine."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from torchepd.batch.earlier import SharedOutput, refuse_dropping
from torchepd.batch.inputs import Inputs
from torchepd.batch.jobs import Job, Outcome, lots_of
from torchepd.batch.journal import Journal, fingerprints
from torchepd.batch.report import Report, say
from torchepd.batch.runner import Runner
from torchepd.detectors.base import Detector

PROGRESS = ".progress"
Finished = Iterator[tuple[Job, Outcome]]


@dataclass
class Run:
    """How to process recordings; the fields are the command line's options.

    Attributes:
        cut: "trim" or "split" to write audio, else "".
        failed: how many inputs failed, once the run is over.
    """

    detector: Detector
    cut: str = ""
    channel: int | str | None = None
    track: int | None = None
    column: str = "audio"
    clock: str = "samples"
    device: str = "auto"
    workers: int | None = None
    ray: str | None = None
    resume: bool = False
    quiet: bool = False
    failed: int = 0

    def __post_init__(self) -> None:
        self._settings = fingerprints(self.detector, self.cut, self.track, self.column)
        self._runner = Runner(
            self.detector,
            device=self.device,
            workers=self.workers,
            ray=self.ray,
            cut=self.cut,
            track=self.track,
        )

    def inputs(self, sources: Sequence[str], output: Path | None = None) -> Inputs:
        """The recordings behind `sources`, less any in the `output` folder."""
        return Inputs(sources, channel=self.channel, column=self.column, output=output)

    @contextmanager
    def over(
        self, jobs: Sequence[Job], journal_path: Path | None, output: SharedOutput | None = None
    ) -> Iterator[Finished]:
        """Yield the jobs that succeed, in order, to a block that writes the output.

        Their times are still on the samples' clock.
        """
        if self.resume and journal_path is None:
            raise ValueError("--resume needs -o with a file or a folder to continue")
        with ExitStack() as stack:
            report = stack.enter_context(Report(len(jobs), self.clock, quiet=self.quiet))
            journal, known = None, {}
            if journal_path is not None:
                journal = Journal(journal_path, self._settings, resume=self.resume)
                stack.enter_context(journal)
                if journal.was_there and not self.resume:
                    say("starting again; --resume would have continued the earlier run")
                if output is not None and (known := self._kept(jobs, journal, output)):
                    say(f"keeping {len(known):,} rows, whichever options they were made with")
            try:
                yield self._finished(jobs, journal, known, report, stack)
            except OSError as error:
                if journal is None or isinstance(error, BrokenPipeError):
                    raise
                where = error.filename or journal.path.parent
                cause = f"{where}: {error.strerror}" if error.strerror else str(error).rstrip(".")
                raise OSError(f"{cause}; --resume continues from here") from error
            report.summarise()
            self.failed = report.failed
            # Hours of work are worth keeping for a second try at the files that failed.
            if journal is not None and not (report.failed and len(lots_of(jobs, 1)) > 1):
                journal.remove()

    def _kept(
        self, jobs: Sequence[Job], journal: Journal, output: SharedOutput
    ) -> dict[str, Outcome]:
        """The outcomes by id that a finished output gives, once no earlier row would be lost."""
        try:
            refuse_dropping(journal.path, journal.recordings(), jobs, self.column)
            return output.kept(jobs, self.column) if journal.adds else {}
        except ValueError:
            if not journal.was_there:
                journal.remove()
            raise

    def _finished(
        self,
        jobs: Sequence[Job],
        journal: Journal | None,
        known: Mapping[str, Outcome],
        report: Report,
        stack: ExitStack,
    ) -> Finished:
        def is_new(job: Job) -> bool:
            return job.id not in known and (journal is None or job not in journal)

        for chunk, outcomes in stack.enter_context(closing(self._runner(jobs, is_new))):
            pairs = list(zip(chunk, outcomes, strict=True))
            if journal is not None:
                journal.record([pair for pair in pairs if is_new(pair[0])])
            for job, outcome in pairs:
                if journal is not None and job in journal:
                    outcome = journal.outcome(job)
                elif not job.error:
                    outcome = known.get(job.id, outcome)
                report.count(job, outcome, resumed=not is_new(job))
                if not outcome.error:
                    yield job, outcome
