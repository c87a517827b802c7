"""The engine on Ray Data, which does all the scheduling and replaces workers that die."""

import logging
import os
import pickle
import sys
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from torchepd.batch import actors
from torchepd.batch.engine import Engine
from torchepd.batch.jobs import Lot, Outcome

_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DATA_USAGE_DISABLED": "1"}
# Despite its name, on every system this keeps Ray on loopback, where it would else look up the
# route to a public address to choose an interface.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def run_on_ray(
    engine: Engine, lots: Sequence[Lot], address: str, device: str, workers: int | None
) -> Generator[list[Outcome], None, None]:
    """Each chunk's outcomes, in order. `workers` defaults to the cluster's cores."""
    if not lots:
        return
    with connected(address, workers) as ray, ExitStack() as stack:
        resources, detector = ray.cluster_resources(), engine.judge.detector
        gpus = 0 if device == "cpu" else int(resources.get("GPU", 0))
        if device == "cuda" and not gpus:
            raise ValueError("device cuda is not available: the Ray cluster has no GPU")
        owners = [actors.gpu_owner(ray, detector) for _ in range(min(gpus, len(lots)))]
        for owner in owners:  # else they would keep the GPUs of a cluster that lives on
            stack.callback(ray.kill, owner)
        size = min(workers or int(resources.get("CPU", 1)) or 1, len(lots))
        rows = [{"index": index, "lot": pickle.dumps(lot)} for index, lot in enumerate(lots)]
        shared = (detector, engine.cut, engine.track, owners, actors.attempt_counter(ray))
        dataset = ray.data.from_items(rows, override_num_blocks=len(rows)).map_batches(
            actors.CoreWorker,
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
            for row in dataset.iter_rows():
                arrived[int(row["index"])] = row["outcomes"]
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
