import multiprocessing
import os
import random
import resource
import signal

import pytest

from tests.recordings import folder_of, rows, torchepd, write
from torchepd.batch import engine, jobs, journal


@pytest.fixture
def clips(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "CHUNK_FILES", 2)
    return folder_of(tmp_path / "clips", 24)


@pytest.fixture
def opened(monkeypatch):
    """The files that the engine opens in this process."""
    paths, real = [], engine.AudioFile
    monkeypatch.setattr(engine, "AudioFile", lambda path: paths.append(path) or real(path))
    return paths


def contents(path):
    files = [file for file in path.rglob("*") if file.is_file()]
    return {file.relative_to(path): file.read_bytes() for file in files}


def in_child(prepare, *words):
    def work():
        prepare()
        os._exit(torchepd(*words))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    return child.exitcode


def killed_at(byte):
    """Arrange a SIGKILL once that many more bytes of the journal are written."""

    def prepare():
        real, left = journal.Journal._append, byte

        def append(self, data):
            nonlocal left
            real(self, data[:left])
            if (left := left - len(data)) <= 0:
                os.kill(os.getpid(), signal.SIGKILL)

        journal.Journal._append = append

    return prepare


@pytest.mark.parametrize(
    "command", [["detect"], ["detect", "--format", "textgrid"], ["split"]], ids=" ".join
)
def test_killed_ten_times_and_resumed_equals_an_unbroken_run(tmp_path, clips, command):
    assert torchepd(*command, clips, "-o", tmp_path / "whole/out", "--workers", 0) == 0
    words = [*command, clips, "-o", tmp_path / "broken/out", "--resume", "--workers", 2]
    moments = random.Random(0)
    for _ in range(10):
        assert in_child(killed_at(moments.randrange(1, 600)), *words) == -signal.SIGKILL
    assert torchepd(*words) == 0
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_a_full_disk_stops_the_run_and_resuming_does_only_the_rest(tmp_path, clips, opened, capfd):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    words = ["detect", clips, "-o", tmp_path / "out.jsonl", "--workers", 0]
    assert in_child(small_disk, *words) == 1
    assert "--resume continues" in capfd.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clips", "out.jsonl.progress"]
    assert torchepd(*words, "--resume", "--pad", 0.5) == 2
    assert torchepd(*words, "--resume") == 0
    assert 0 < len(opened) < 24
    assert [row["id"] for row in rows((tmp_path / "out.jsonl").read_text())] == [
        f"{index:03d}" for index in range(24)
    ]


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".mp3"])
def test_a_full_disk_leaves_no_half_written_audio(tmp_path, capfd, suffix):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    source = write(tmp_path / f"a{suffix}")
    assert in_child(small_disk, "trim", source, "-o", tmp_path / "out") == 1
    assert "--resume continues" in capfd.readouterr().err
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".progress"]


def test_resuming_retries_failures_and_changed_files(tmp_path, clips, opened):
    (clips / "003.wav").write_text("broken")
    words = ["detect", clips, "-o", tmp_path / "out.rttm", "--workers", 0, "--resume"]
    assert torchepd(*words) == 1
    write(clips / "003.wav"), write(clips / "020.wav"), opened.clear()
    assert torchepd(*words) == 0
    assert [path[-7:-4] for path in opened] == ["002", "003", "020", "021"]
    assert torchepd("detect", clips, "-o", tmp_path / "fresh.rttm") == 0
    assert (tmp_path / "out.rttm").read_text() == (tmp_path / "fresh.rttm").read_text()


def test_json_lines_resume_from_themselves(tmp_path, clips, opened):
    words = ["detect", clips, "-o", output := tmp_path / "out.jsonl", "--workers", 0]
    assert torchepd(*words) == 0
    whole = output.read_text()
    output.write_text(whole[: whole.index('"020"') + 30])
    opened.clear()
    assert torchepd(*words, "--resume") == 0
    assert output.read_text() == whole and len(opened) == 4


def test_two_runs_cannot_share_an_output(tmp_path, clips):
    with journal.Journal(tmp_path / "out.progress", "", resume=False):
        assert in_child(lambda: None, "detect", clips, "-o", tmp_path / "out") == 2


def test_resuming_with_other_inputs_loses_no_rows(tmp_path, capsys):
    old, new = write(tmp_path / "old/a.wav"), write(tmp_path / "new/b.wav")
    output = tmp_path / "out.jsonl"

    def resumed(*inputs):
        status = torchepd("detect", *inputs, "-o", output, "--resume")
        return status, [row["id"] for row in rows(output.read_text())]

    assert resumed(old) == (0, ["a"])
    assert resumed(new) == (2, ["a"])
    assert f"has a row for {old}" in capsys.readouterr().err
    (tmp_path / "link").symlink_to(old.parent)
    assert resumed(tmp_path / "link", new) == (0, ["a", "b"])
    old.unlink()
    assert resumed(new) == (0, ["b"])
