import os
import signal
import tempfile

import psutil
import pytest

import torchepd
from tests.recordings import folder_of
from torchepd.batch import detect_files, jobs
from torchepd.batch.cluster import connected


def test_a_local_ray_stays_on_loopback_and_survives_a_killed_worker(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pyarrow", reason="needs the ray extra")
    monkeypatch.setattr(jobs, "CHUNK_FILES", 2)
    clips, notes = folder_of(tmp_path / "clips", 24), str(tmp_path / "calls")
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
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as short:  # for socket paths
        monkeypatch.setenv("RAY_TMPDIR", short)
        with connected("local", 2):
            found = list(detect_files(clips, detector=detector, ray="local", workers=2))
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            hosts, commands = set(), []
            for process in family:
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
