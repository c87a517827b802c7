"""Where a run's jobs are done: on this machine, or on Ray."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing

from torchepd.batch.engine import Engine
from torchepd.batch.jobs import LOT_CHUNKS, Chunk, Job, Lot, Outcome, lots_of
from torchepd.batch.judge import Judge
from torchepd.batch.schedule import run_locally
from torchepd.detectors.base import Detector
from torchepd.internal.devices import choose_device, failure

_LOTS_ON_RAY = 256  # at least, as one core decodes a whole lot there


class Runner:
    """Turns jobs into outcomes. The keywords are the command line's options.

    Raises:
        ValueError: the device is unknown or absent.
        OSError: it cannot take the detector.
    """

    def __init__(
        self,
        detector: Detector,
        *,
        device: str,
        workers: int | None,
        ray: str | None,
        cut: str = "",
        track: int | None = None,
    ) -> None:
        if ray is not None and device not in ("auto", "cpu", "cuda"):
            raise ValueError(
                f"Ray assigns the GPUs, so the device is auto, cpu or cuda, not {device}"
            )
        own = choose_device(device if ray is None else "cpu")
        try:
            self._engine = Engine(Judge(detector.to(own)), cut, track)
        except RuntimeError as error:
            raise failure(own, error) from error
        self._device, self._workers, self._ray = device, workers, ray

    def __call__(
        self, jobs: Sequence[Job], is_needed: Callable[[Job], bool] = lambda job: True
    ) -> Generator[tuple[Chunk, list[Outcome]], None, None]:
        """The jobs in chunks, in order, with their outcomes; one not needed may get a blank one.

        A lot is run whole or not at all, so that its batches are those of an unbroken run.
        """
        lots = self._lots(jobs)
        needed = [any(not j.error and is_needed(j) for chunk in lot for j in chunk) for lot in lots]
        wanted = [lot for lot, is_wanted in zip(lots, needed, strict=True) if is_wanted]
        with closing(self._run(wanted, len(jobs) == 1)) as running:
            for lot, is_wanted in zip(lots, needed, strict=True):
                for chunk in lot:
                    yield chunk, next(running) if is_wanted else [_blank(job) for job in chunk]

    def _lots(self, jobs: Sequence[Job]) -> list[Lot]:
        if self._engine.judge.pool:
            return lots_of(jobs, LOT_CHUNKS)
        single = lots_of(jobs, 1)
        size = min(len(single) // _LOTS_ON_RAY, LOT_CHUNKS)
        return lots_of(jobs, size) if self._ray is not None and size > 1 else single

    def _run(self, lots: list[Lot], is_lone: bool) -> Generator[list[Outcome], None, None]:
        if self._ray is not None:
            from torchepd.batch.cluster import run_on_ray

            yield from run_on_ray(self._engine, lots, self._ray, self._device, self._workers)
            return
        workers = 0 if is_lone and not self._engine.judge.pool else self._workers
        with closing(self._engine.media()) as media:
            yield from run_locally(self._engine, lots, workers, media)


def _blank(job: Job) -> Outcome:
    return Outcome(error=job.error)
