"""The engine on Ray Data, which does all the scheduling and replaces workers that die."""

import logging
import os
import pickle
import sys
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch

from torchepd.batch.engine import Engine
from torchepd.batch.jobs import Outcome
from torchepd.batch.pools import Chunks
from torchepd.detectors.base import Detector

_ATTEMPTS = 3
_WORKERS_A_GPU = 4  # some decode while another has the GPU
_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DATA_USAGE_DISABLED": "1"}
# Despite its name, on every system this keeps Ray on loopback, where it would else look up the
# route to a public address to choose an interface.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


class _Worker:
    def __init__(self, detector: Detector, on_gpu: bool, cut: str, attempts: Any) -> None:
        torch.set_num_threads(1)
        self.engine = Engine(detector.to("cuda" if on_gpu else "cpu"), cut)
        self.attempts = attempts

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        import ray

        jobs = pickle.loads(batch["jobs"][0])
        if ray.get(self.attempts.count.remote(int(batch["index"][0]))) <= _ATTEMPTS:
            outcomes = self.engine(jobs)
        else:
            cause = "workers kept dying on it or on a file near it; try --resume without --ray"
            outcomes = [Outcome(error=job.error or f"{job.path}: {cause}") for job in jobs]
        return {"index": batch["index"], "outcomes": [pickle.dumps(outcomes)]}


def _attempt_counter(ray: Any) -> Any:
    """Ray Data retries for ever, so a file that crashes its decoder would stall the run."""

    class Attempts:  # local, so that its process need not import torch
        def __init__(self) -> None:
            self.made: dict[int, int] = {}

        def count(self, chunk: int) -> int:
            self.made[chunk] = self.made.get(chunk, 0) + 1
            return self.made[chunk]

    return ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=-1)(Attempts).remote()


def run_on_ray(
    detector: Detector, chunks: Chunks, address: str, device: str, workers: int | None, cut: str
) -> Generator[list[Outcome], None, None]:
    """Each chunk's outcomes, in order. `workers` defaults to what the cluster has room for."""
    if not chunks:
        return
    with connected(address, workers) as ray:
        resources = ray.cluster_resources()
        if device == "cuda" and not resources.get("GPU"):
            raise ValueError("device cuda is not available: the Ray cluster has no GPU")
        on_gpu = device != "cpu" and bool(resources.get("GPU"))
        room = resources.get("CPU", 1)
        room = min(room, resources["GPU"] * _WORKERS_A_GPU) if on_gpu else room
        rows = [{"index": index, "jobs": pickle.dumps(jobs)} for index, jobs in enumerate(chunks)]
        dataset = ray.data.from_items(rows, override_num_blocks=len(rows)).map_batches(
            _Worker,
            fn_constructor_args=(detector, on_gpu, cut, _attempt_counter(ray)),
            batch_size=1,
            compute=ray.data.ActorPoolStrategy(size=min(workers or int(room) or 1, len(chunks))),
            num_cpus=1,
            num_gpus=on_gpu / _WORKERS_A_GPU,
        )
        dataset.context.enable_progress_bars = False
        dataset.context.print_on_execution_start = False
        # They would take an hours-long file for a hang, and ask the dashboard about it.
        dataset.context.issue_detectors_config.detectors = []
        arrived: dict[int, bytes] = {}
        due = 0
        try:
            for row in dataset.iter_rows():
                arrived[int(row["index"])] = row["outcomes"]
                while due in arrived:
                    yield pickle.loads(arrived.pop(due))
                    due += 1
        except ray.exceptions.RayError as error:
            raise OSError(f"Ray gave up: {str(error).strip().splitlines()[-1]}") from error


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
            stack.callback(ray.shutdown)
            try:
                ray.init(address, **options)
            except Exception as error:  # Ray raises the base class when its start times out
                raise OSError(f"cannot start or reach Ray ({address}): {error}") from error
            logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        yield ray


def _print_notice(notice: dict[str, Any], ignore_prefix: bool) -> None:
    """Ray would print news of dead workers on standard output, among the labels."""
    for text in notice["lines"]:
        print("ray:", text.partition("\n")[0], file=sys.stderr)


def _private_options(stack: ExitStack, cores: int | None) -> dict[str, Any]:
    # Even with the dashboard and usage statistics off, Ray's API server asks the clouds' metadata
    # services where it runs, and no setting stops that. Ray Data needs neither it nor the
    # autoscaler, which opens a port on every interface.
    for process in ("start_api_server", "start_monitor"):
        _override(stack, f"ray._private.node.Node.{process}", lambda *args, **kwargs: None)
    return {
        "num_cpus": cores or None,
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
