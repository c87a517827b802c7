"""The pipeline on Ray Data, which does all the scheduling and replaces workers that die.

Each core gets a worker, and each GPU an owner. Samples pass between them through Ray's object
store, which is shared memory within a node.
"""

import logging
import os
import pickle
import sys
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch

from torchepd.batch.plan.jobs import Group, Outcome
from torchepd.batch.plan.options import Options
from torchepd.batch.work import local
from torchepd.batch.work.batching import GPU_BATCH, Batcher
from torchepd.batch.work.pipeline import Pipeline
from torchepd.batch.work.windows import Window
from torchepd.detectors.base import Detector
from torchepd.inference.devices import failure, usable_cores

_ATTEMPTS = 3
_PATIENCE = 30.0  # seconds, until a wait is worth a word
_POOLED_BATCHES = 3  # fewer than on one machine, as here each core holds a pool
_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DATA_USAGE_DISABLED": "1"}
# Despite its name, on every system this keeps Ray on loopback, where it would else look up the
# route to a public address to choose an interface.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def process(pipeline: Pipeline, groups: Sequence[Group]) -> Generator[list[Outcome], None, None]:
    """Each task's outcomes, in order. The workers default to the cluster's cores."""
    options, workers = pipeline.options, pipeline.options.workers
    if not groups or options.ray is None:
        return
    with connected(options.ray, workers) as ray, ExitStack() as stack:
        detector, count = pipeline.batcher.detector, min(_gpu_count(ray, options), len(groups))
        owners = [_gpu_owner(ray, detector) for _ in range(count)]
        for owner in owners:  # else they would keep the GPUs of a cluster that lives on
            stack.callback(ray.kill, owner)
        _await_resources(ray, owners)
        owners = _working(ray, owners, options)
        size = min(workers or int(ray.cluster_resources().get("CPU", 1)) or 1, len(groups))
        items = [{"index": n, "group": pickle.dumps(own)} for n, own in enumerate(groups)]
        shared = (detector, options, owners, _attempt_counter(ray))
        dataset = ray.data.from_items(items, override_num_blocks=len(items)).map_batches(
            _CoreWorker,
            fn_constructor_args=shared,
            batch_size=1,
            compute=ray.data.ActorPoolStrategy(size=size),
            num_cpus=1,
        )
        dataset.context.enable_progress_bars = False
        dataset.context.print_on_execution_start = False
        # They would take an hours-long file for a hang, and ask the dashboard about it.
        dataset.context.issue_detectors_config.detectors = []
        arrived: dict[int, bytes] = {}
        due = 0
        try:
            for item in dataset.iter_rows():
                arrived[int(item["index"])] = item["outcomes"]
                while due in arrived:
                    yield from pickle.loads(arrived.pop(due))
                    due += 1
        except ray.exceptions.RayError as error:
            cause = str(error).strip().splitlines()[-1].removeprefix("OSError: ")
            raise OSError(f"Ray gave up: {cause}") from error


@contextmanager
def connected(address: str, cores: int | None = None) -> Iterator[Any]:
    """The `ray` module, connected to `address`; a connection that the program made is kept.

    "local" starts a private Ray that listens on loopback only and contacts no other host.
    """
    is_near = address == "local" or address.startswith(("127.", "localhost:", "[::1]:"))
    with ExitStack() as stack:
        stack.enter_context(
            mock.patch.dict(os.environ, _NO_REPORTS | (_LOOPBACK if is_near else {}))
        )
        try:
            import ray
            import ray.data
        except ImportError as error:
            raise ImportError("running on Ray needs it: pip install 'torchepd[ray]'") from error
        if not ray.is_initialized():
            options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
            _override(stack, "ray._private.worker.print_to_stdstream", _print_notice)
            if is_near:
                _override(stack, "ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
            if address == "local":
                options |= _private_options(stack, cores)
                _show_small_shared_memory(stack)
            stack.callback(ray.shutdown)
            try:
                ray.init(address, **options)
            except Exception as error:  # Ray raises the base class when its start times out
                raise OSError(f"cannot start or reach Ray ({address}): {error}") from error
            logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        yield ray


def _gpu_count(ray: Any, options: Options) -> int:
    """The GPUs to ask for. A cluster may grow to a count that it lacks, but a private Ray not."""
    total = 0 if options.device == "cpu" else int(ray.cluster_resources().get("GPU", 0))
    if options.gpus and options.gpus > total and options.ray == "local":
        raise ValueError(f"{options.gpus} GPUs are not available: this machine has {total}")
    if options.device == "cuda" and not (total or options.gpus):
        raise ValueError("device cuda is not available: the Ray cluster has no GPU")
    free = int(ray.available_resources().get("GPU", 0))
    return options.gpus or min(total, max(free, 1))


def _await_resources(ray: Any, owners: list[Any]) -> None:
    """Ray queues what it cannot place, for ever and without a word."""
    started, patience = [owner.node.remote() for owner in owners], _PATIENCE
    while owners and (late := ray.wait(started, num_returns=len(owners), timeout=patience)[1]):
        total = int(ray.cluster_resources().get("GPU", 0))
        _say(
            f"waiting for {len(late)} of {len(owners)} GPUs; the cluster has {total}. "
            "--gpus takes fewer, and --device cpu none"
        )
        patience *= 2
    if ray.available_resources().get("CPU", 0) < 1:
        total = int(ray.cluster_resources().get("CPU", 0))
        _say(f"waiting for a free core; the cluster has {total}")


def _working(ray: Any, owners: list[Any], options: Options) -> list[Any]:
    """The owners whose GPUs can run the detector. The others are let go, unless asked for."""
    troubles = ray.get([owner.trouble.remote() for owner in owners])
    working = [owner for owner, trouble in zip(owners, troubles, strict=True) if not trouble]
    if trouble := next(filter(None, troubles), ""):
        if options.device != "auto" or options.gpus:
            raise OSError(trouble)
        _say(
            f"warning: {trouble}; using {f'{len(working)} other GPU(s)' if working else 'the CPU'}"
        )
        for owner in set(owners) - set(working):
            ray.kill(owner)
    return working


def _show_small_shared_memory(stack: ExitStack) -> None:
    """Of Ray's warnings at its start, this one matters: all samples would go through the disk."""

    def is_logged(record: logging.LogRecord) -> bool:
        if "/dev/shm" in (message := record.getMessage()):
            _say(message)
        return record.levelno >= logging.ERROR

    logger = logging.getLogger("ray._private.services")
    stack.callback(logger.setLevel, logger.level)
    stack.callback(logger.removeFilter, is_logged)
    logger.setLevel(logging.WARNING)
    logger.addFilter(is_logged)


def _say(text: str) -> None:
    print("ray:", text.partition("\n")[0], file=sys.stderr)


def _print_notice(notice: dict[str, Any], ignore_prefix: bool) -> None:
    """Ray would print news of dead workers on standard output, among the labels."""
    for text in notice["lines"]:
        _say(text)


def _private_options(stack: ExitStack, cores: int | None) -> dict[str, Any]:
    # Even with the dashboard and usage statistics off, Ray's API server asks the clouds' metadata
    # services where it runs, and no setting stops that. Ray Data needs neither it nor the
    # autoscaler, which opens a port on every interface.
    for process in ("start_api_server", "start_monitor"):
        _override(stack, f"ray._private.node.Node.{process}", lambda *args, **kwargs: None)
    return {
        "num_cpus": cores or usable_cores(),
        "resources": {"TPU": 0},  # finding TPUs would query a metadata service too
        "include_dashboard": False,
        "_node_ip_address": "127.0.0.1",
        "_system_config": {"enable_metrics_collection": False},
    }


def _override(stack: ExitStack, name: str, value: object) -> None:
    try:
        stack.enter_context(mock.patch(name, value))
    except AttributeError as error:
        raise ImportError(
            "this version of Ray is not supported: pip install 'torchepd[ray]'"
        ) from error


class _CoreWorker:
    """Takes a group through the pipeline. Any GPUs' owners run the detector for it."""

    def __init__(
        self, detector: Detector, options: Options, owners: list[Any], attempts: Any
    ) -> None:
        torch.set_num_threads(1)
        self._remote = _RemoteBatcher(detector, owners) if owners else None
        self._pipeline = Pipeline(self._remote or Batcher(detector), options)
        self._attempts = attempts

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        import ray

        index, group = int(batch["index"][0]), pickle.loads(batch["group"][0])
        if self._remote is not None:
            self._remote.turn = index
        attempt = ray.get(self._attempts.count.remote(index))
        if attempt <= _ATTEMPTS:
            # After a death, a process of its own does the decoding and finds the file to blame.
            outcomes = list(local.process(self._pipeline, [group], int(attempt > 1)))
        else:
            cause = "workers kept dying on it or on a file near it; try --resume without --ray"
            outcomes = [[Outcome(error=j.error or f"{j.path}: {cause}") for j in t] for t in group]
        return {"index": batch["index"], "outcomes": [pickle.dumps(outcomes)]}


class _RemoteBatcher(Batcher):
    """Sends windows to one GPU after another: those of its own node, or all if that has none."""

    def __init__(self, detector: Detector, owners: list[Any]) -> None:
        super().__init__(detector)
        self.full_budget, self.pool = GPU_BATCH, _POOLED_BATCHES * GPU_BATCH
        self.turn = 0
        self._all = owners
        self._near: list[Any] = []

    def __call__(self, windows: Sequence[Window]) -> None:
        import ray

        if not windows:
            return
        if not self._near:
            nodes = ray.get([owner.node.remote() for owner in self._all])
            near = [o for o, node in zip(self._all, nodes, strict=True) if node == _node()]
            self._near = near or self._all
        self.turn += 1
        owner = self._near[self.turn % len(self._near)]
        sent = [Window(w.length, w.duration, w.kept, [w.on_host()]) for w in windows]
        for window, settled in zip(windows, ray.get(owner.detect.remote(sent)), strict=True):
            window.settle(settled.result, settled.frames)


class _GpuOwner:
    def __init__(self, detector: Detector) -> None:
        torch.set_num_threads(1)
        self._trouble = ""
        try:
            self._batcher = Batcher(detector.to("cuda"))
            with torch.inference_mode():
                self._batcher.require_health()
        except (RuntimeError, AssertionError) as error:  # torch asserts that it was built with CUDA
            self._trouble = str(failure("cuda", error))

    def trouble(self) -> str:
        return self._trouble

    def node(self) -> str:
        return _node()

    def detect(self, windows: list[Window]) -> list[Window]:
        if self._trouble:  # since it was started again
            raise OSError(self._trouble)
        self._batcher(windows)
        return windows


def _gpu_owner(ray: Any, detector: Detector) -> Any:
    """An actor with a GPU to itself. It takes two calls at once, so that the GPU never waits."""
    retries = {"max_restarts": _ATTEMPTS, "max_task_retries": _ATTEMPTS}
    actor = ray.remote(num_cpus=0, num_gpus=1, max_concurrency=2, **retries)(_GpuOwner)
    return actor.remote(detector)


def _attempt_counter(ray: Any) -> Any:
    """Ray Data retries for ever, so a group on which workers keep dying would stall the run."""

    class Attempts:  # local, so that its process need not import torch
        def __init__(self) -> None:
            self.made: dict[int, int] = {}

        def count(self, group: int) -> int:
            self.made[group] = self.made.get(group, 0) + 1
            return self.made[group]

    return ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)(Attempts).remote()


def _node() -> str:
    import ray

    return ray.get_runtime_context().get_node_id()
