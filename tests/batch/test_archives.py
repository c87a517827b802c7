import json

import pyarrow.parquet
import pytest

from tests.archived import KINDS, pack
from tests.batch.helpers import contents
from tests.recordings import folder_of, rows, torchepd
from torchepd.batch import detect_files
from torchepd.io.archives import member


@pytest.fixture
def files(tmp_path):
    folder_of(tmp_path / "loose/spk", 7)
    return [(f"spk/{p.name}", p.read_bytes()) for p in sorted((tmp_path / "loose/spk").iterdir())]


def labels(*inputs, **options):
    return [(r.id, r.segments) for r in detect_files(inputs, detector="energy", **options)]


@pytest.mark.parametrize("kind", KINDS)
def test_members_give_what_the_same_files_do(tmp_path, files, small_tasks, kind):
    archive = pack(tmp_path / kind, files)
    assert labels(archive, workers=2) == labels(tmp_path / "loose", workers=0)


@pytest.mark.parametrize("kind", ["a.tar.gz", "a.zip", "a.parquet"])
def test_split_cuts_members_as_it_cuts_files(tmp_path, files, small_tasks, device, kind):
    archive = pack(tmp_path / kind, files)
    for source, output in [(archive, "packed"), (tmp_path / "loose", "plain")]:
        assert torchepd("split", source, "-o", tmp_path / output, "--device", device) == 0
    assert contents(tmp_path / "packed") == contents(tmp_path / "plain") != {}


def test_a_folder_or_glob_of_shards_and_ids_that_repeat(tmp_path, files):
    (shards := tmp_path / "shards").mkdir()
    pack(shards / "one.tar", files[:2]), pack(shards / "two.tar.gz", files[1:3])
    (listing := tmp_path / "shards.txt").write_text(f"{shards}/one.tar\n{shards}/two.tar.gz\n")
    expected = ["spk/000", "one/spk/001", "two/spk/001", "spk/002"]
    for source in (shards, shards / "*", shards / "*.tar*", listing):
        assert [name for name, _ in labels(source, workers=0)] == expected
    assert torchepd("trim", shards, "-o", tmp_path / "out") == 0
    assert {name[:7] for name in contents(tmp_path / "out")} == {"one/spk", "two/spk"}
    (shards / "a.wav").write_bytes(files[0][1])
    assert [name for name, _ in labels(shards)] == ["a"]


def test_the_labels_of_an_archive_are_a_manifest_of_it(tmp_path, files):
    archive, first, again = pack(tmp_path / "a.zip", files), tmp_path / "1.jsonl", tmp_path / "2"
    assert torchepd("detect", archive, "-o", first) == torchepd("detect", first, "-o", again) == 0
    assert first.read_text() == again.read_text()
    assert rows(first.read_text())[0]["audio_filepath"] == f"{archive}/spk/000.wav"
    assert (
        torchepd("detect", first, "-o", archive) == torchepd("detect", archive, "-o", archive) == 2
    )


@pytest.mark.parametrize("kind", ["a.tar", "a.zip", "a.parquet"])
def test_a_bad_member_is_named_and_skipped(tmp_path, files, capsys, kind):
    archive = pack(tmp_path / kind, [files[0], ("bad.wav", b"no audio"), files[1]])
    assert torchepd("detect", archive, tmp_path / "missing.tar") == 1
    out, err = capsys.readouterr()
    assert [row["id"] for row in rows(out)] == ["spk/000", "spk/001"]
    assert f"{archive}/bad.wav: not readable" in err and "missing.tar: no such file" in err


def test_an_oversize_member_and_a_cut_shard_cost_only_themselves(tmp_path, files, monkeypatch):
    monkeypatch.setattr(member, "LARGEST_MEMBER", 200_000)
    archive = pack(tmp_path / "a.tar", [("big.wav", bytes(200_001)), *files[:3]])
    archive.write_bytes(archive.read_bytes()[:-30_000])
    big, *sound, cut = detect_files(archive, detector="energy")
    assert "big.wav: holds 200,001 bytes" in big.error and "cut short" in cut.error
    assert [bool(result.segments) for result in sound] == [True, True]


@pytest.mark.parametrize("kind", ["a.zip", "a.parquet", "...tar"])
@pytest.mark.parametrize("command", ["split", "detect --format audacity"])
def test_no_name_leads_out_of_the_output_folder(tmp_path, files, kind, command):
    names = [
        "../../up.wav",
        f"{tmp_path}/absolute.wav",
        "a/../../b.wav",
        "x\\..\\..\\c.wav",
        "C:/d.wav",
    ]
    archive = pack(tmp_path / kind, [(name, files[0][1]) for name in names])
    output, before = tmp_path / "deep/er/out", set(tmp_path.rglob("*.*"))
    inputs = [archive, tmp_path / "loose/spk/000.wav"]
    assert torchepd(*command.split(), *inputs, "-o", output, "--workers", 0) == 0
    new = [path for path in set(tmp_path.rglob("*")) - before if path.is_file()]
    assert len(new) >= 6 and all(path.is_relative_to(output) for path in new)


def test_another_column(tmp_path, files, capsys):
    table = pyarrow.table({"id": ["x", "y"], "speech": [data for _, data in files[:2]]})
    pyarrow.parquet.write_table(table, path := tmp_path / "rows.parquet")
    assert torchepd("detect", path) == 1 and "--column: speech" in capsys.readouterr().err
    assert torchepd("detect", path, "--column", "speech", "--format", "nemo") == 0
    out, err = capsys.readouterr()
    assert json.loads(out.splitlines()[0])["audio_filepath"] == f"{path}/x"
    assert "NeMo cannot open paths inside archives" in err
