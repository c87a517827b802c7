import json
import multiprocessing
import os
import random
import resource
import signal
from contextlib import closing

import numpy as np
import pytest

from tests.archived import pack
from tests.batch.helpers import contents
from tests.recordings import rows, speech, torchepd, write
from torchepd.batch.results import journal
from torchepd.batch.work import dispatch, pipeline


@pytest.fixture
def opened(monkeypatch):
    """The files that the pipeline opens in this process."""
    paths, real = [], pipeline.AudioFile
    monkeypatch.setattr(pipeline, "AudioFile", lambda path, _: paths.append(path) or real(path))
    return paths


def in_child(prepare, *words):
    def work():
        prepare()
        os._exit(torchepd(*words))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    return child.exitcode


def small_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))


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
    "case", ["detect", "detect --format textgrid", "split", "detect simulated", "split simulated"]
)
def test_killed_again_and_again_and_resumed_equals_an_unbroken_run(
    tmp_path, clips, case, request, monkeypatch
):
    command = case.removesuffix(" simulated").split()
    if "simulated" in case:
        command += ["--device", request.getfixturevalue("simulated").device]
        monkeypatch.setattr(dispatch, "GROUP_TASKS", 4)
    if case == "split simulated":
        files = [(path.name, path.read_bytes()) for path in sorted(clips.iterdir())]
        clips = pack(tmp_path / "clips.tar.gz", files, compresslevel=1)
    assert torchepd(*command, clips, "-o", tmp_path / "whole/out", "--workers", 0) == 0
    words = [*command, clips, "-o", tmp_path / "broken/out", "--resume", "--workers", 2]
    moments = random.Random(0)
    for _ in range(3 if "simulated" in case else 10):
        assert (
            in_child(killed_at(moments.randrange(1, 1500 if "simulated" in case else 600)), *words)
            == -signal.SIGKILL
        )
    assert torchepd(*words) == 0
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_a_full_disk_stops_the_run_and_resuming_does_only_the_rest(tmp_path, clips, opened, capfd):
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
    with closing(journal.Journal(tmp_path / "out.progress", {2: ""}, resume=False)):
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


@pytest.mark.parametrize("name", ["jsonl", "csv", "rttm", "kaldi", "lhotse", "nemo"])
@pytest.mark.parametrize("packed", [False, True])
def test_no_shared_output_loses_rows_to_fewer_inputs(tmp_path, capsys, name, packed):
    old, new = write(tmp_path / "old/a.wav"), write(tmp_path / "new/b.wav")
    old = pack(tmp_path / "old.zip", [("a.wav", old.read_bytes())]) if packed else old
    options = ["--format", name, "-o", tmp_path / "labels/out", "--resume", "--workers", 0]
    assert torchepd("detect", old, *options) == 0
    before = contents(tmp_path / "labels")
    assert torchepd("detect", new, *options) == 2
    assert "has a row for" in capsys.readouterr().err and contents(tmp_path / "labels") == before
    assert torchepd("detect", old, new, *options) == 0


def test_an_interrupted_run_loses_no_rows_to_fewer_inputs(tmp_path, clips, capsys):
    words = ["detect", "-o", output := tmp_path / "out.jsonl", "--workers", 0]
    last = clips / "023.wav"
    assert torchepd(*words, write(tmp_path / "other.wav")) == 0
    assert in_child(killed_at(900), *words, clips) == -signal.SIGKILL
    assert torchepd(*words, last, "--resume") == 2
    assert "000.wav, which is not among" in capsys.readouterr().err
    assert torchepd(*words, clips, "--resume") == 0  # that run was to replace the older output
    assert len(rows(output.read_text())) == 24

    assert in_child(killed_at(150), *words, clips, tmp_path / "other.wav", "--resume") != 0
    assert torchepd(*words, tmp_path / "other.wav", "--resume") == 2  # and this one to add to it


def test_a_manifest_cannot_drop_one_channel_of_a_call(tmp_path):
    write(tmp_path / "a.wav", np.stack([speech(), speech()]))
    lines = [json.dumps({"id": f"side{n}", "path": "a.wav", "channel": n}) for n in (0, 1)]
    for count, status in [(2, 0), (1, 2)]:
        (manifest := tmp_path / "m.jsonl").write_text("\n".join(lines[:count]))
        assert torchepd("detect", manifest, "-o", tmp_path / "out.jsonl", "--resume") == status


def test_the_first_releases_progress_is_continued(tmp_path, capsys):
    names = ["a.wav", "b.mp3", "c.wav", "d.wav"]
    paths = [write(tmp_path / "clips" / name) for name in names]
    record = (
        "torchepd progress 1 2b327ba5108ef1fc6f0b435c944c1dc8829472e35cde3cdd96b10ec9396c729e\n"
    )
    for path, frames in zip(paths, [16000, 16000, 0], strict=False):
        key = [str(path), None, [path.stat().st_size, path.stat().st_mtime_ns], ""]
        record += f'{json.dumps(key)}\t[[[[0.25, 0.5, 1.0]]], 16000, {frames}, 1, "", ""]\n'
    (progress := tmp_path / "out.jsonl.progress").write_text(record)
    words = ["detect", tmp_path / "clips", "-o", output := tmp_path / "out.jsonl", "--resume"]
    assert torchepd(*words, "--detector", "energy", "--min-level", -40) == 2
    assert "another command" in capsys.readouterr().err and progress.read_text() == record
    words += ["--detector", "energy", "--workers", 0]
    assert in_child(killed_at(400), *words) == -signal.SIGKILL
    assert progress.read_text().count("\n") > 4
    assert torchepd(*words) == 0 and not progress.exists()
    is_kept = [row["segments"] == [[0.25, 0.5]] for row in rows(output.read_text())]
    assert is_kept == [True, False, False, False]  # that release may have had their times wrong
