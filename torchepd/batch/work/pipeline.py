"""The steps from a job to its outcome: fetch, decode, detect, cut. They are the same everywhere.

Which windows share a batch depends on the files alone, so a recording meets the same rounding
however many workers there are and wherever a run is resumed.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from torchepd.batch.plan.jobs import (
    TASK_BYTES,
    Group,
    Job,
    Outcome,
    Task,
    excerpts,
    failed,
    lone_channel,
    rows_of,
)
from torchepd.batch.plan.options import TALKERS, Options
from torchepd.batch.work import quality, segments, shaping
from torchepd.batch.work.batching import GPU_BATCH, Batcher, coarse
from torchepd.batch.work.sources import Sources
from torchepd.batch.work.windows import Decoded, Window
from torchepd.inference import blocks, talkers
from torchepd.inference.pieces import file_pieces
from torchepd.io.audio.encoder import DISK_FAILURES
from torchepd.io.audio.excerpts import write_excerpts
from torchepd.io.audio.file import AudioFile

_MOST_HELD = 2 * GPU_BATCH  # samples of a task, whose size on disk says little of them


Pooled = list[tuple[Task, list[Decoded]]]  # tasks that wait to share batches


@dataclass
class ShardProgress:
    """How far a shard has come. It outlives a worker that dies on one of the members.

    Attributes:
        at_hand: the members that are being worked on.
        singly: members before this one go one at a time, as one of them has killed a worker.
    """

    done: list[tuple[Job, Outcome]] = field(default_factory=list)
    at_hand: Task = ()
    singly: int = 0


def held(recordings: Iterable[Decoded]) -> int:
    """How many samples still wait for the detector."""
    return sum(window.length for window in _waiting(recordings))


class Pipeline:
    """Each worker has its own, which keeps its place in an archive. Close it."""

    def __init__(self, batcher: Batcher, options: Options) -> None:
        self.batcher = batcher
        self.options = options
        if options.channel == TALKERS and blocks.has_own_segments(batcher.detector):
            raise ValueError('channel="talkers" works on frames, so `segments` must be our own')
        self._sources = Sources(options)

    def process(self, group: Group) -> list[list[Outcome]]:
        """Each task's outcomes, with every step in the calling thread."""
        if group[0][0].is_shard:
            return [[self.stream(group[0][0], ShardProgress())]]
        outcomes: list[list[Outcome]] = []
        pooled: Pooled = []
        samples = 0
        for number, task in enumerate(map(self.fetch, group), 1):
            pooled.append((task, self.collect(self.decode(task))))
            samples += held(pooled[-1][1])
            if samples >= self.batcher.pool or number == len(group):
                outcomes += map(self.cut, self.detect(pooled))
                pooled, samples = [], 0
        return outcomes

    def stream(self, shard: Job, progress: ShardProgress) -> Outcome:
        """Take what is left of a shard through every step, a task at a time."""
        size = 4 * TASK_BYTES if self.batcher.pool else TASK_BYTES  # for a GPU, some full batches
        self.open_shard(shard, len(progress.done))
        while task := self.next_members(0 if len(progress.done) < progress.singly else size):
            progress.at_hand = task
            progress.done += zip(task, self.process([task])[0], strict=True)
            progress.at_hand = ()
        return Outcome(members=progress.done)

    def open_shard(self, shard: Job, skipped: int) -> None:
        """As in `Sources`."""
        self._sources.open_shard(shard, skipped)

    def next_members(self, size: int) -> list[Job]:
        """As in `Sources`."""
        return self._sources.next_members(size)

    def fetch(self, task: Task) -> list[Job]:
        """As `Sources.fetched`."""
        return self._sources.fetched(task)

    def decode(self, task: Task) -> Iterator[Window | Decoded]:
        """For each job its windows, by time and then by channel, and then the rest of it."""
        for job in task:
            try:
                refused = Decoded(Outcome(error=job.error))
                yield refused if job.error else (yield from self._windows(job))
            except Exception as error:  # whatever one file does, the run goes on
                yield Decoded(failed(job, error))

    def collect(self, decoding: Iterable[Window | Decoded]) -> list[Decoded]:
        """The recordings in what `decode` gives. Long ones go to the detector as they come."""
        recordings: list[Decoded] = []
        own: list[Window] = []
        short: list[Window] = []
        long: list[Window] = []
        samples = width = 0
        for item in decoding:
            if isinstance(item, Decoded):
                recordings.append(item._replace(windows=own))
                own = []
                continue
            own.append(item)
            if item.kept is None:
                short.append(item)
                if (samples := samples + item.length) > _MOST_HELD:
                    self.batcher(short)
                    short, samples = [], 0
            else:
                long.append(item)
                width = max(width, coarse(item.length))
                if (len(long) + 1) * width > self.batcher.full_budget:
                    self.batcher(long)
                    long, width = [], 0
        return recordings

    def detect(self, pooled: Pooled) -> list[list[tuple[Job, Outcome]]]:
        """Batch together what is left of some tasks; each one's jobs with their outcomes."""
        self.batcher(_waiting(recording for _, recordings in pooled for recording in recordings))
        return [list(zip(task, self._outcomes(task, own), strict=True)) for task, own in pooled]

    def cut(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        """The outcomes, once any audio is written. Only a failing output disk raises."""
        return [self._cut(*pair) if self.options.cut else pair[1] for pair in finished]

    def close(self) -> None:
        """Release what was read last."""
        self._sources.close()

    def _windows(self, job: Job) -> Generator[Window, None, Decoded]:
        detector = self.batcher.detector
        leaks = talkers.Leaks(detector.sample_rate) if job.channel == TALKERS else None
        is_surround = False
        with AudioFile(self._sources.of(job), job.track_in(self.options)) as audio:
            meter = quality.Meter(audio, job.channel) if self.options.quality else None
            if job.labels is None:
                pieces = file_pieces(audio, detector, job.channel, keep_pcm=True)
                pieces = leaks.through(pieces) if leaks else pieces
                block = blocks.BLOCK // (audio.channels if isinstance(job.channel, str) else 1)
                is_first = True
                for channels, kept, is_last in blocks.windows(detector, pieces, block):
                    if job.channel is None and blocks.has_own_segments(detector):
                        channels = channels[:1]  # it takes samples, so only the mix
                    is_surround = job.channel is None and len(channels) > 1
                    # Leaks are taken out of frames, and two rows joined by them, however short.
                    is_short = (
                        is_first and is_last and not (is_surround or (leaks and audio.frames))
                    )
                    part, duration = None if is_short else kept, audio.frames / audio.rate
                    for samples in channels.numpy():
                        yield Window(len(samples), duration, part, [samples])
                    is_first = False
            else:  # only reading it tells its length, its clock and its faults
                for _ in audio.rows(job.channel or 0, keep_pcm=True):
                    pass
        outcome = Outcome(
            rate=audio.rate,
            frames=audio.frames,
            channels=audio.channels,
            steps=audio.clock.steps,
            warning=audio.warning,
        )
        leaked = leaks.spans() if leaks else ()
        return Decoded(
            outcome.warned(leaks.warning) if leaks else outcome,
            is_surround=is_surround,
            leaked=leaked,
            if_speechless=audio.no_speech_warning,
            profile=meter.finished() if meter else None,
        )

    def _outcomes(self, task: Task, recordings: Sequence[Decoded]) -> list[Outcome]:
        finished = zip(task, recordings, map(self._outcome, task, recordings), strict=True)
        rate = self.batcher.detector.sample_rate / self.batcher.detector.hop
        return quality.measured(finished, rate, by_segment=self.options.cut == "split")

    def _outcome(self, job: Job, recording: Decoded) -> Outcome:
        outcome = recording.outcome
        if outcome.error or outcome.rows or outcome.members:  # a worker has taken every step
            return outcome
        if job.labels is None:
            outcome = segments.detected(self.batcher.detector, job, recording)
        else:
            outcome = shaping.labelled(job, outcome, self.options)
        if "max_chunk" in self.options.rules and not outcome.error:
            outcome = shaping.chunked(outcome, self.options)
        return shaping.inverted(outcome) if self.options.invert else outcome

    def _cut(self, job: Job, outcome: Outcome) -> Outcome:
        try:
            for row in rows_of(job, outcome):
                every = enumerate(excerpts(job, row, outcome, self.options))
                if wanted := [own for index, own in every if row.passes(self.options, index)]:
                    only, track = lone_channel(job, row, self.options), job.track_in(self.options)
                    source = self._sources.of(job)
                    write_excerpts(source, wanted, only, track, self.options.conversion)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in DISK_FAILURES:
                raise
            return failed(job, error)
        if outcome.rows and not (outcome.warning or any(outcome.rows)):
            missing = "pause" if self.options.invert else "speech"
            return outcome._replace(warning=f"no {missing} found, so nothing was written")
        return outcome


def _waiting(recordings: Iterable[Decoded]) -> list[Window]:
    return [own for recording in recordings for own in recording.windows if own.result is None]
