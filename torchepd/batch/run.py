"""A resumable run: outcomes come from the journal where it has them, else from the engine."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from torchepd.batch.files import runner
from torchepd.batch.jobs import Job, Outcome, chunked
from torchepd.batch.journal import Journal, fingerprint
from torchepd.batch.report import Report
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
    device: str = "auto"
    workers: int | None = None
    ray: str | None = None
    resume: bool = False
    quiet: bool = False
    failed: int = 0

    def __post_init__(self) -> None:
        self._runner = runner(
            self.detector, device=self.device, workers=self.workers, ray=self.ray, cut=self.cut
        )

    @contextmanager
    def over(
        self,
        jobs: Sequence[Job],
        journal_path: Path | None,
        known: Mapping[str, Outcome] | None = None,
    ) -> Iterator[Finished]:
        """Yield the jobs that succeed, in order, to a block that writes the output.

        Args:
            known: outcomes by id, from a finished output that has no journal.
        """
        if self.resume and journal_path is None:
            raise ValueError("--resume needs -o with a file or a folder to continue")
        with ExitStack() as stack:
            report = stack.enter_context(Report(len(jobs), quiet=self.quiet))
            journal = None
            if journal_path is not None:
                settings = fingerprint(self.detector, self.cut)
                journal = stack.enter_context(Journal(journal_path, settings, resume=self.resume))
                if journal.was_there and not self.resume:
                    report.say("starting again; --resume would have continued the earlier run")
                if known:
                    report.say(
                        f"keeping {len(known):,} rows, whichever options they were made with"
                    )
            try:
                yield self._finished(jobs, journal, known or {}, report, stack)
            except OSError as error:
                if journal is None or isinstance(error, BrokenPipeError):
                    raise
                where = error.filename or journal.path.parent
                cause = f"{where}: {error.strerror}" if error.strerror else str(error).rstrip(".")
                raise OSError(f"{cause}; --resume continues from here") from error
            report.summarise()
            self.failed = report.failed
            # Hours of work are worth keeping for a second try at the files that failed.
            if journal is not None and not (report.failed and len(chunked(jobs)) > 1):
                journal.remove()

    def _finished(
        self,
        jobs: Sequence[Job],
        journal: Journal | None,
        known: Mapping[str, Outcome],
        report: Report,
        stack: ExitStack,
    ) -> Finished:
        def is_done(job: Job) -> bool:
            return job.id in known or (journal is not None and job in journal)

        # A chunk is run whole or not at all, so that its batches are those of an unbroken run.
        chunks = chunked(jobs)
        needed = [not all(job.error or is_done(job) for job in chunk) for chunk in chunks]
        wanted = [chunk for chunk, is_needed in zip(chunks, needed, strict=True) if is_needed]
        running = stack.enter_context(closing(self._runner(wanted)))
        for chunk, is_needed in zip(chunks, needed, strict=True):
            outcomes = next(running) if is_needed else [Outcome(error=job.error) for job in chunk]
            pairs = list(zip(chunk, outcomes, strict=True))
            if journal is not None:
                journal.record([pair for pair in pairs if not is_done(pair[0])])
            for job, outcome in pairs:
                if journal is not None and job in journal:
                    outcome = journal.outcome(job)
                elif not job.error:
                    outcome = known.get(job.id, outcome)
                report.count(job, outcome, resumed=is_done(job))
                if not outcome.error:
                    yield job, outcome
