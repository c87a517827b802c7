"""URLs as inputs, against real servers on loopback."""

import json
import os
import signal
import threading
from pathlib import Path

import pytest

from tests import servers
from tests.archived import pack
from tests.batch.helpers import Loud, contents, crash_workers_on
from tests.helpers import traced_memory
from tests.recordings import folder_of, rows, torchepd
from torchepd import detect
from torchepd.batch import detect_files
from torchepd.batch.work import sources
from torchepd.cli import main


@pytest.fixture
def files(web):
    """Four clips, served from /clips; their names and bytes."""
    return [(p.name, p.read_bytes()) for p in sorted(folder_of(web.root / "clips", 4).iterdir())]


def labels(*inputs, **options):
    found = detect_files(inputs, detector=Loud(), **options)
    return [(r.id, r.key, r.error, [segment[:2] for segment in r.segments]) for r in found]


@pytest.mark.parametrize("name", ["clips/001.wav", "clips", "clips/*[12].wav", "m.csv", "a.zip"])
def test_a_url_gives_what_the_file_does(web, files, name):
    (web.root / "m.csv").write_text("id,path\nx,clips/000.wav\ny,clips/002.wav\n")
    pack(web.root / "a.zip", files)
    assert labels(f"{web.url}/{name}", workers=2) == labels(web.root / name, workers=0)


def test_a_bucket_gives_and_cuts_what_a_folder_does(web, files, bucket, tmp_path):
    pack(web.root / "clips/sub.tar", files[:2])
    for name, data in contents(web.root / "clips").items():
        bucket.put(f"clips/{name}", data)
    for name in ("clips/", "clips/*.tar"):
        assert labels(f"{bucket.url}/{name}", workers=2) == labels(f"{web.root}/{name}", workers=0)
    for source, output in [(bucket.url, "far"), (web.root, "near")]:
        assert torchepd("trim", f"{source}/clips", "-o", tmp_path / output, "--workers", 0) == 0
    assert contents(tmp_path / "far") == contents(tmp_path / "near") != {}


@pytest.mark.parametrize("workers", [0, 2])
def test_shards_are_read_once_even_to_cut_them(
    web, files, tmp_path, any_device, workers, monkeypatch
):
    monkeypatch.setattr(sources, "TASK_FILES", 2)
    shards = [pack(web.root / "a.tar", files[:3]), pack(web.root / "b.tar.gz", files[3:])]
    assert torchepd("split", *shards, "-o", tmp_path / "near", "--workers", 0) == 0
    words = ["-o", tmp_path / "far", "--device", any_device, "--workers", workers]
    assert torchepd("split", *(f"{web.url}/{shard.name}" for shard in shards), *words) == 0
    assert contents(tmp_path / "far") == contents(tmp_path / "near") != {}
    assert all(web.sent[shard.name] <= shard.stat().st_size + 1 for shard in shards)


def test_a_file_is_downloaded_once_to_cut_it(web, files, tmp_path):
    assert torchepd("split", f"{web.url}/clips/000.wav", "-o", tmp_path, "--device", "cpu") == 0
    assert web.sent["clips/000.wav"] <= len(files[0][1]) + 1 and len(contents(tmp_path)) == 2


@pytest.mark.parametrize("names", [["clips/000.wav", "clips/001.wav"], ["a.tar", "b.tar"]])
def test_workers_fetch_side_by_side(web, files, monkeypatch, names):
    def in_pairs(handler):
        if handler.path not in met:
            both.wait()
            met.add(handler.path)
        real(handler)

    pack(web.root / "a.tar", files[:1]), pack(web.root / "b.tar", files[:1])
    both, met, real = threading.Barrier(2, timeout=60), set(), servers._Handler.do_GET
    monkeypatch.setattr(servers._Handler, "do_GET", in_pairs)
    found = labels(*(f"{web.url}/{name}" for name in names), workers=2)
    assert [name for name, *_ in found] == ["000", "b/000" if "a.tar" in names else "001"]
    assert not both.broken


@pytest.mark.parametrize("lost", ["clips/001.wav", "a.tar"])
@pytest.mark.parametrize("command", ["detect", "detect --format rttm", "split"])
def test_a_dropped_connection_costs_one_file_until_resumed(
    web, files, tmp_path, capsys, lost, command
):
    pack(web.root / "a.tar", [(f"a/{name}", data) for name, data in files[:2]])
    pack(web.root / "b.tar", [(f"b/{name}", data) for name, data in files[2:]])
    inputs = [f"{web.url}/{name}" for name in ("clips", "a.tar", "b.tar")]
    words = [*command.split(), *inputs, "--resume", "--workers", 0, "-o"]
    assert torchepd(*words, tmp_path / "whole/out") == 0
    listed = capsys.readouterr().out.replace("whole", "broken")
    web.drop(lost, at=(web.root / lost).stat().st_size * 3 // 4)
    assert torchepd(*words, tmp_path / "broken/out") == 1
    *errors, summary = capsys.readouterr().err.splitlines()
    assert all(f"{web.url}/{lost}" in error for error in errors) and "7 recordings" in summary
    web.drops.clear(), web.sent.clear()
    assert torchepd(*words, tmp_path / "broken/out") == 0
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")
    assert capsys.readouterr().out == listed
    assert [name for name, size in web.sent.items() if size > 1000] == [lost]


def test_resuming_drops_no_remote_row_and_opens_none(web, files, tmp_path, capsys):
    pack(web.root / "a.tar", files)
    inputs = [f"{web.url}/a.tar", f"{web.url}/clips/000.wav"]
    words = ["-o", tmp_path / "out.jsonl", "--resume", "--workers", 0]
    assert torchepd("detect", *inputs, *words) == torchepd("detect", *inputs, *words) == 0
    for kept, left_out in (inputs, inputs[::-1]):
        web.requests.clear()
        assert torchepd("detect", kept, *words) == 2
        assert f"has a row for {left_out}" in capsys.readouterr().err
        assert all(kept.endswith(path) for _, path, _ in web.requests)


def test_resuming_opens_no_url_that_the_output_names(web, files, tmp_path):
    row = {"audio_filepath": str(web.root / "clips/000.wav"), "rttm_filepath": f"{web.url}/a.rttm"}
    (output := tmp_path / "out.jsonl").write_text(json.dumps(row))
    assert torchepd("detect", row["audio_filepath"], "-o", output, "--resume") == 0
    assert not web.requests and rows(output.read_text())[0]["segments"]


def test_a_rows_id_and_fields_lose_their_secrets_and_nothing_else(web, files, tmp_path, capsys):
    url, page = f"{web.url}/clips/000.wav", f"{web.url}/watch?v=1"
    row = {"id": f"{url}?k=SECRET", "audio_filepath": f"{url}?k=SECRET", "page": page}
    row["more"] = {"films": [f"{url}.mp4?sig=SECRET", url.replace("://", "://anna:SECRET@")]}
    (manifest := tmp_path / "m.jsonl").write_text(json.dumps(row))
    assert torchepd("detect", manifest, "--allow-urls") == 0
    [found] = rows(capsys.readouterr().out)
    assert [found["id"], found["page"], found["more"]] == [
        url,
        page,
        {"films": [f"{url}.mp4", url]},
    ]


def test_a_url_that_is_taken_for_a_name_shows_no_secret(web, tmp_path, capsys):
    url = f"{web.url.replace('://', '://anna:SECRET@')}/a.wav?X-Amz-Signature=SECRET"
    messages = [error for _, _, error, _ in labels(Path(url), f" {url}", f"cache::{url}")]
    for audio in (Path(url), {"path": url, "bytes": b"no audio"}):
        with pytest.raises((OSError, ValueError)) as caught:
            detect(audio)
        messages.append(str(caught.value))
    for words in (["plot", url, "-o", tmp_path / "a.png"], ["evaluate", url.replace("a.wav", "a")]):
        assert main(list(map(str, words))) == 1
        messages.append(capsys.readouterr().err)
    assert all(web.url in text and "SECRET" not in text for text in messages), messages
    assert torchepd("trim", "labels", "--use-labels", "--audio-dir", url, "-o", tmp_path) == 2
    assert not web.requests


def test_a_url_in_a_manifest_needs_the_flag(web, files, tmp_path):
    pack(web.root / "a.tar", files[1:3])
    (manifest := tmp_path / "m.txt").write_text(f"{web.url}/clips/000.wav\n{web.url}/a.tar\n")
    assert all("--allow-urls" in error for _, _, error, _ in labels(manifest))
    assert not web.requests
    found = list(detect_files(manifest, detector=Loud(), allow_urls=True, workers=0))
    assert [r.id for r in found if r.segments] == ["000", "001", "002"]
    assert found[1].audio_filepath == f"{web.url}/a.tar/001.wav"


def test_labels_of_a_remote_shard_are_cut_later(web, files, tmp_path):
    shard, words = pack(web.root / "a.tar", files), ["--workers", 0, "-o"]
    assert (
        torchepd("detect", f"{web.url}/a.tar", "--format", "audacity", *words, tmp_path / "l") == 0
    )
    assert (
        torchepd("split", tmp_path / "l", "--use-labels", "--allow-urls", *words, tmp_path / "far")
        == 0
    )
    assert torchepd("split", shard, *words, tmp_path / "near") == 0
    assert contents(tmp_path / "far") == contents(tmp_path / "near") != {}


@pytest.mark.parametrize(
    "command", ["detect", "detect --format kaldi", "detect --format srt", "split", "detect --wrong"]
)
def test_no_secret_reaches_a_message_an_output_or_the_journal(web, files, tmp_path, capfd, command):
    def signed(name):
        return f"{web.url.replace('://', '://anna:SECRET@')}/{name}?X-Amz-Signature=SECRET"

    pack(web.root / "a.tar", [files[0], ("bad.wav", b"no audio")])
    (web.root / "text.wav").write_text("no audio")
    row = {"audio_filepath": signed("clips/002.wav"), "path": signed("clips/002.wav")}
    (manifest := tmp_path / "m.jsonl").write_text(json.dumps(row))
    names = ["clips/001.wav", "a.tar", "text.wav", "missing.wav", "missing/"]
    inputs = [*map(signed, names), manifest, "ftp://anna:SECRET@127.0.0.1/a.wav"]
    words = [*command.split(), *inputs, "--allow-urls", "--workers", 0, "-o", tmp_path / "kept/out"]
    assert torchepd(*words, *[signed("extra")] * ("wrong" in command)) == 1 + ("wrong" in command)
    kept = contents(tmp_path / "kept")
    assert "wrong" in command or any(name.endswith(".progress") for name in kept)
    assert "SECRET" not in str([capfd.readouterr(), kept])
    assert torchepd("trim", manifest, "-o", signed("out")) == 2


def test_a_member_that_kills_its_worker_fails_alone(web, files, monkeypatch, any_device):
    crash_workers_on("001.wav", monkeypatch)
    pack(web.root / "a.tar", files)
    found = labels(f"{web.url}/a.tar", device=any_device)
    assert [name for name, *_, spans in found if spans] == ["000", "002", "003"]
    assert "a.tar/001.wav: its worker died" in found[1][2]


def test_a_shard_is_not_held_in_memory(web, files, monkeypatch):
    def peak(count):
        pack(web.root / "a.tar", [(f"{index}.wav", files[0][1]) for index in range(count)])
        with traced_memory() as memory:
            assert len(labels(f"{web.url}/a.tar", workers=0, device="cpu")) == count
        return memory.peak

    monkeypatch.setattr(sources, "TASK_FILES", 4)
    server = os.fork()  # its own copy of the shard must not count
    if server == 0:
        web.serve_forever()
    try:
        web.shutdown()
        peak(1)
        assert peak(200) - peak(50) < 0.3 * 150 * len(files[0][1])
    finally:
        os.kill(server, signal.SIGKILL), os.waitpid(server, 0)


def test_rows_have_webdatasets_key(web, files, capsys):
    members = [("000.audio.wav", files[0][1]), ("./utt1.wav", files[1][1])]
    for source in (pack(web.root / "a.tar", members), f"{web.url}/a.tar"):
        expected = [("000.audio", "000"), ("utt1", "./utt1")]
        assert [row[:2] for row in labels(source, workers=0)] == expected
        assert torchepd("detect", source, "--workers", 0) == 0
        assert [(row["id"], row["key"]) for row in rows(capsys.readouterr().out)] == expected
    (result,) = detect_files(web.root / "clips/000.wav", detector=Loud())
    assert result.key is None and len(result) == 7  # programs unpack it
