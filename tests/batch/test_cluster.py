import logging
import os
import re
import signal
import tempfile
import time
from unittest import mock

import huggingface_hub
import psutil
import pytest
import torch

import torchepd
from tests.archived import pack
from tests.batch.helpers import contents
from torchepd.batch import detect_files, split_files
from torchepd.batch.plan.options import Options
from torchepd.batch.work import cluster
from torchepd.detectors.energy import Energy


@pytest.fixture(scope="module")
def local_ray():
    """A private Ray of two cores, which believes that it has two GPUs."""
    pytest.importorskip("ray", reason="needs the ray extra")
    # An earlier test's download leaves its connection open in this process.
    getattr(huggingface_hub, "close_session", lambda: None)()
    real = cluster._private_options
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as short,  # for socket paths
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("RAY_TMPDIR", short)
        patch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
        patch.setattr(cluster, "_private_options", lambda *given: real(*given) | {"num_gpus": 2})
        with cluster.connected("local", 2) as ray:
            yield ray


def test_a_local_ray_stays_on_loopback_and_survives_a_killed_worker(
    tmp_path, clips, local_ray, capsys
):
    notes = str(tmp_path / "calls")
    expected = list(detect_files(clips, detector="energy", workers=0))

    def die_once_midway(module, arguments):
        with open(notes, "a+") as calls:  # noqa: PTH123
            print(os.getpid(), file=calls, flush=True)
            calls.seek(0)
            if len(calls.readlines()) >= 5 and not os.path.exists(f"{notes}.killed"):  # noqa: PTH110
                os.mkdir(f"{notes}.killed")  # noqa: PTH102
                os.kill(os.getpid(), signal.SIGKILL)

    detector = torchepd.load("energy")
    detector.register_forward_pre_hook(die_once_midway)
    found = list(detect_files(clips, detector=detector, device="cpu", ray="local", workers=2))
    hosts, commands = set(), []
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        try:
            commands += process.cmdline()
            sockets = process.net_connections()
        except psutil.NoSuchProcess:
            continue
        hosts |= {end.ip for own in sockets for end in (own.laddr, own.raddr) if end}
    assert found == expected
    out, err = capsys.readouterr()
    assert out == "" and "ray: " in err
    assert (tmp_path / "calls.killed").exists()
    assert len(set((tmp_path / "calls").read_text().split())) >= 2
    assert hosts and hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not any(word.endswith("dashboard.py") for word in commands)


def test_the_cores_decode_a_shard_for_every_gpu(tmp_path, clips, local_ray, web):
    class Pretending(Energy):
        def to(self, device):
            return self

        def score(self, waveforms, lengths):
            (tmp_path / f"{os.environ['CUDA_VISIBLE_DEVICES']}.gpu").touch()
            return super().score(waveforms, lengths)

    files = [(path.name, path.read_bytes()) for path in sorted(clips.iterdir())]
    shard = pack(tmp_path / "a.tar.gz", [*files, ("bad.wav", b"no audio")], compresslevel=1)
    pack(web.root / "b.tar", files[:3]), (web.root / "c.wav").write_bytes(files[0][1])
    inputs = [shard, f"{web.url}/b.tar", f"{web.url}/c.wav"]
    options = {"channel": "talkers", "invert": True}
    found = list(detect_files(inputs, detector=Pretending(), ray="local", **options))
    assert found == list(
        detect_files(inputs, detector="energy", device="cpu", workers=0, **options)
    )
    assert sum(bool(result.segments) for result in found) == 28
    assert sorted(path.stem for path in tmp_path.glob("*.gpu")) == ["0", "1"]


def test_quality_from_a_gpu_on_ray_is_that_of_one_machine(clips, local_ray):
    class Pretending(Energy):
        def to(self, device):
            return self

    def figures(**options):
        return [own.quality for own in detect_files(clips, quality=True, **options)]

    found = figures(detector=Pretending(), ray="local", workers=1, gpus=1)
    assert found == figures(detector="energy", device="cpu", workers=0)


@pytest.mark.skipif(torch.cuda.is_available(), reason="its GPUs must be unusable")
def test_gpus_that_cannot_compute_are_passed_over_unless_asked_for(clips, local_ray, capsys):
    options = {"detector": "energy", "ray": "local", "workers": 1}
    found = list(detect_files(clips, **options))
    assert found == list(detect_files(clips, detector="energy", workers=0))
    assert re.search("warning: device cuda failed: .*; using the CPU", capsys.readouterr().err)
    with pytest.raises(OSError, match=r"^device cuda failed"):
        list(detect_files(clips, gpus=1, **options))


def test_clips_are_converted_there_as_they_are_here(tmp_path, clips, local_ray):
    options = {"detector": "energy", "device": "cpu", "audio_format": "flac", "sample_rate": 8000}
    inputs = sorted(clips.iterdir())[:3]
    split_files(inputs, tmp_path / "there", ray="local", workers=1, **options)
    split_files(inputs, tmp_path / "here", workers=0, **options)
    assert contents(tmp_path / "there") == contents(tmp_path / "here") != {}


def test_busy_gpus_are_left_alone_or_waited_for_aloud(local_ray, monkeypatch):
    def count(**options):
        return cluster._gpu_count(local_ray, Options(ray="local", **options))

    def holder():
        return local_ray.remote(num_cpus=0, num_gpus=1)(Holder).remote()

    class Holder:
        def node(self):
            return ""

    def await_free(gpus):
        while local_ray.available_resources().get("GPU", 0) != gpus:
            time.sleep(0.05)

    await_free(2)
    assert (count(), count(gpus=1), count(device="cpu")) == (2, 1, 0)
    with pytest.raises(ValueError, match="this machine has 2"):
        count(gpus=3)
    local_ray.get((other := holder()).node.remote())
    await_free(1)
    assert count() == 1
    local_ray.get((first := holder()).node.remote())
    said = []
    monkeypatch.setattr(cluster, "_PATIENCE", 1.0)
    monkeypatch.setattr(cluster, "_say", lambda text: (said.append(text), local_ray.kill(other)))
    cluster._await_resources(local_ray, [first, holder()])
    assert said[0].startswith("waiting for 1 of 2 GPUs; the cluster has 2")


def test_rays_warning_about_small_shared_memory_is_shown(tmp_path, monkeypatch, capsys):
    def start(address, logging_level, **options):
        logging.getLogger("ray").setLevel(logging_level)
        services.determine_plasma_store_config(10**8, str(tmp_path))

    ray = pytest.importorskip("ray", reason="needs the ray extra")
    services = ray._private.services
    monkeypatch.setattr(ray._private.utils, "get_shared_memory_bytes", lambda: 2**26)
    only_its_store = {"init": start, "shutdown": mock.Mock(), "is_initialized": lambda: False}
    with mock.patch.multiple(ray, **only_its_store), cluster.connected("local"):
        assert "--shm-size" in capsys.readouterr().err
