"""What runs on a Ray cluster: a worker on each core, and an owner on each GPU.

Samples pass between them through Ray's object store, which is shared memory within a node.
"""

import pickle
from collections.abc import Sequence
from typing import Any

import torch

from torchepd.batch.engine import Engine
from torchepd.batch.jobs import Outcome
from torchepd.batch.judge import GPU_BATCH, Judge
from torchepd.batch.rows import Row, Verdict
from torchepd.batch.schedule import run_locally
from torchepd.detectors.base import Detector
from torchepd.internal.devices import failure

_ATTEMPTS = 3
_POOLED_BATCHES = 3  # fewer than on one machine, as here each core holds a pool


class CoreWorker:
    """Takes a lot through the engine. Where the cluster has GPUs, their owners do the judging."""

    def __init__(
        self, detector: Detector, cut: str, track: int | None, owners: list[Any], attempts: Any
    ) -> None:
        torch.set_num_threads(1)
        self._remote = _RemoteJudge(detector, owners) if owners else None
        self._engine = Engine(self._remote or Judge(detector), cut, track)
        self._media = self._engine.media()
        self._attempts = attempts

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        import ray

        index, lot = int(batch["index"][0]), pickle.loads(batch["lot"][0])
        if self._remote is not None:
            self._remote.turn = index
        attempt = ray.get(self._attempts.count.remote(index))
        if attempt <= _ATTEMPTS:
            # After a death, a process of its own does the decoding and finds the file to blame.
            outcomes = list(run_locally(self._engine, [lot], int(attempt > 1), self._media))
        else:
            cause = "workers kept dying on it or on a file near it; try --resume without --ray"
            outcomes = [[Outcome(error=j.error or f"{j.path}: {cause}") for j in c] for c in lot]
        return {"index": batch["index"], "outcomes": [pickle.dumps(outcomes)]}


class _RemoteJudge(Judge):
    """Sends rows to one GPU after another: those of its own node, or all if that has none."""

    def __init__(self, detector: Detector, owners: list[Any]) -> None:
        super().__init__(detector)
        self.full_budget, self.pool = GPU_BATCH, _POOLED_BATCHES * GPU_BATCH
        self.turn = 0
        self._all = owners
        self._near: list[Any] = []

    def __call__(self, rows: Sequence[Row]) -> None:
        import ray

        if not rows:
            return
        if not self._near:
            nodes = ray.get([owner.node.remote() for owner in self._all])
            near = [o for o, node in zip(self._all, nodes, strict=True) if node == _node()]
            self._near = near or self._all
        self.turn += 1
        owner = self._near[self.turn % len(self._near)]
        sent = [Row(row.length, row.duration, row.kept, [row.on_host()]) for row in rows]
        for row, verdict in zip(rows, ray.get(owner.judge.remote(sent)), strict=True):
            row.settle(verdict)


class _GpuOwner:
    def __init__(self, detector: Detector) -> None:
        torch.set_num_threads(1)
        try:
            self._judge = Judge(detector.to("cuda"))
        except (RuntimeError, AssertionError) as error:  # torch asserts that it was built with CUDA
            raise failure("cuda", error) from None

    def node(self) -> str:
        return _node()

    def judge(self, rows: list[Row]) -> list[Verdict | None]:
        self._judge(rows)
        return [row.verdict for row in rows]


def gpu_owner(ray: Any, detector: Detector) -> Any:
    """An actor with a GPU to itself. It takes two calls at once, so that the GPU never waits."""
    retries = {"max_restarts": _ATTEMPTS, "max_task_retries": _ATTEMPTS}
    actor = ray.remote(num_cpus=0, num_gpus=1, max_concurrency=2, **retries)(_GpuOwner)
    return actor.remote(detector)


def attempt_counter(ray: Any) -> Any:
    """Ray Data retries for ever, so a lot on which workers keep dying would stall the run."""

    class Attempts:  # local, so that its process need not import torch
        def __init__(self) -> None:
            self.made: dict[int, int] = {}

        def count(self, lot: int) -> int:
            self.made[lot] = self.made.get(lot, 0) + 1
            return self.made[lot]

    return ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)(Attempts).remote()


def _node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()
