import io
import pickle
import random
import sys
import tarfile
import zipfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile

from tests.archived import KINDS, TARS, pack
from tests.helpers import traced_memory
from torchepd.io import archives
from torchepd.io.archives import member as limits

FILES = [(f"spk{n % 2}/{n}.flac", random.Random(n).randbytes(300 + 211 * n)) for n in range(7)]


def unpacked(path, **options):
    """The names and bytes of what can be read, and the errors."""
    found, errors = [], []
    with archives.Reader() as reader:
        for member in archives.members(path, **options):
            try:
                found.append((member.name, reader.read(member)))
            except ValueError as error:
                assert str(error).startswith(f"{member.path}: ") and "\n" not in str(error)
                errors.append(str(error))
    return found, errors


def table_file(path, **columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), path)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_members_survive_pickling_and_are_read_in_any_order(kind, tmp_path):
    listed = pickle.loads(pickle.dumps(list(archives.members(pack(tmp_path / kind, FILES)))))
    assert [m.id for m in listed] == [name.removesuffix(".flac") for name, _ in FILES]
    with archives.Reader() as reader:
        for index in [*range(7), 6, 2, 2, 0, 5, 4, 1]:
            assert reader.read(listed[index]) == FILES[index][1]
    assert archives.member_at(listed[3].path) == listed[3]
    assert "no such member" in archives.member_at(tmp_path / kind / "x.flac").error
    assert archives.member_at(tmp_path / "x.flac") is None


def test_a_carried_member_needs_no_file(tmp_path):
    path = pack(tmp_path / "a.tar.gz", FILES)
    with archives.Reader() as reader:
        carried = [reader.carrying(member) for member in archives.members(path)]
    path.unlink()
    assert [archives.Reader().read(member) for member in carried] == [data for _, data in FILES]


@pytest.mark.parametrize("form", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_long_names_in_each_dialect_of_tar(form, tmp_path):
    files = [("BZh.wav", b"1"), (f"{'é' * 60}/{'x' * 90}.wav", b"22"), ("empty.wav", b"")]
    assert unpacked(pack(tmp_path / "a.tar", files, format=form)) == (files, [])


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_each_method_of_zip(method, tmp_path):
    files = [*FILES, ("é.wav", bytes(100_000)), ("empty.wav", b"")]
    assert unpacked(pack(tmp_path / "a.zip", files, compression=method)) == (files, [])


@pytest.mark.parametrize("kind", ["a.tar", "a.zip"])
def test_only_audio_counts(kind, tmp_path):
    others = [("0.json", b"{}"), ("__MACOSX/._0.flac", b"x"), ("notes", b"")]
    assert unpacked(pack(tmp_path / kind, [*others, ("./0.flac", b"a")]))[0] == [("0.flac", b"a")]
    assert unpacked(pack(tmp_path / kind, others))[1] == [f"{tmp_path / kind}: no recordings found"]


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("kind", ["a.tar", "a.zip", "a.parquet"])
def test_names_are_unique_and_stay_inside_a_folder(kind, tmp_path):
    names = ["../../up.wav", "/etc/abs.wav", "a/../../b.wav", "C:\\..\\w.wav", "x\ny.wav"]
    names += ["same.wav", "same.wav", "same-2.wav", "./same.wav", f"{'n' * 300}.wav"]
    listed = list(archives.members(pack(tmp_path / kind, [(name, b"x") for name in names])))
    assert len({m.name for m in listed}) == len(names)
    for text in [m.name for m in listed] + [m.id for m in listed]:
        assert (tmp_path / text).resolve().is_relative_to(tmp_path) and text.isprintable()
        assert len(text) < 250


@pytest.mark.parametrize("kind", ["a.tar", "a.tar.gz"])
def test_links_are_followed_only_inside_the_archive(kind, tmp_path):
    links = [
        ("hard.flac", tarfile.LNKTYPE, "spk0/0.flac"),
        ("spk1/s.flac", tarfile.SYMTYPE, "1.flac"),
    ]
    links += [("out.flac", tarfile.SYMTYPE, __file__), ("pipe.flac", tarfile.FIFOTYPE, "")]
    with tarfile.open(tmp_path / kind, "w:gz" if "gz" in kind else "w") as out:
        with tarfile.open(pack(tmp_path / "plain.tar", FILES[:2])) as plain:
            for entry in plain:
                out.addfile(entry, plain.extractfile(entry))
        for name, *rest in links:
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname = rest
            out.addfile(entry)
    found, errors = unpacked(tmp_path / kind)
    assert found[2:] == [("hard.flac", FILES[0][1]), ("spk1/s.flac", FILES[1][1])]
    assert len(errors) == 2 and "out.flac: is a link" in errors[0] and "pipe.flac" in errors[1]


@pytest.mark.parametrize("kind", TARS)
def test_joined_tars_are_read_through(kind, tmp_path):
    files = [
        *FILES,
        ("zeros.wav", bytes(300_000)),
        ("noise.wav", random.Random(0).randbytes(99_999)),
    ]
    parts = [pack(tmp_path / kind, own).read_bytes() for own in (files[:3], files[3:])]
    (tmp_path / kind).write_bytes(b"".join(parts) + bytes(1024))
    assert unpacked(tmp_path / kind) == (files, [])
    for padding in [512] if kind == "a.tar" else [4, 12, 70_000]:
        (tmp_path / kind).write_bytes(b"".join(part + bytes(padding) for part in parts))
        assert unpacked(tmp_path / kind) == (files, [])


@pytest.mark.parametrize("kind", ["a.tar", "a.tar.gz", "a.zip"])
def test_links_lead_forward_to_any_name_and_through_other_links(kind, tmp_path):
    files = [("./set/first.wav", "../blobs/3f"), ("chain.wav", "latest/first.wav")]
    files += [("blobs/3f", b"audio"), ("latest", "set"), ("back.wav", "./blobs/3f")]
    files += [("circle.wav", "circle.wav"), ("gone.wav", "nothing"), ("out.wav", __file__)]
    found, errors = unpacked(pack(tmp_path / kind, files))
    assert dict(found) == dict.fromkeys(["set/first.wav", "chain.wav", "back.wav"], b"audio")
    assert len(errors) == 3 and all("is a link" in error for error in errors)


@pytest.mark.parametrize("kind", ["a.tar", "a.zip"])
def test_hidden_folders_count_only_where_there_is_nothing_else(kind, tmp_path):
    trash = [
        (f"{folder}/0.wav", b"x") for folder in (".Trash-1000/files", "a/.Trashes", "$RECYCLE.BIN")
    ]
    cached = (".cache/1.wav", b"1")
    assert unpacked(pack(tmp_path / kind, [*trash, cached, *FILES])) == (FILES, [])
    assert unpacked(pack(tmp_path / kind, [*trash, cached])) == ([cached], [])
    assert "no recordings" in unpacked(pack(tmp_path / kind, trash))[1][0]


def test_keys_are_those_of_webdataset(tmp_path):
    from webdataset.tariterators import group_by_keys, tar_file_expander

    names = ["000.audio.wav", "./utt1.wav", "v1.2/a b.x.y.FLAC", "/abs/é.wav", "a:b.wav"]
    files = [(name, b"x") for name in names]
    with pack(tmp_path / "a.tar", [*files, ("caf\udce9.wav", b"x")]).open("rb") as file:
        samples = group_by_keys(tar_file_expander([{"url": "", "stream": file}]))
        keys = [sample["__key__"] for sample in samples]
    listed = list(archives.members(tmp_path / "a.tar"))
    assert [m.key for m in listed] == keys and [m.id for m in listed[:2]] == ["000.audio", "utt1"]
    assert [m.key for m in archives.members(pack(tmp_path / "a.zip", files))] == keys[:-1]


@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_cut_short_is_never_silent(kind, tmp_path):
    whole = pack(tmp_path / kind, FILES).read_bytes()
    end = len(whole.rstrip(b"\0")) if kind == "a.tar" else len(whole)
    for size in {*range(0, end, 256), *range(1, end, 397), end - 1}:
        (tmp_path / kind).write_bytes(whole[:size])
        found, errors = unpacked(tmp_path / kind)
        assert errors and found == FILES[: len(found)], size
        if kind in TARS[:2] and size > 0.8 * end:
            assert len(found) >= 4


def test_a_damaged_header_costs_one_member(tmp_path):
    data = pack(tmp_path / "a.tar", FILES).read_bytes()
    at = data.index(b"spk1/3.flac")
    for damage in (b"?", bytes(512)):
        (tmp_path / "a.tar").write_bytes(data[:at] + damage + data[at + len(damage) :])
        found, [error] = unpacked(tmp_path / "a.tar")
        assert found == FILES[:3] + FILES[4:] and "damaged after 'spk0/2.flac'" in error


@pytest.mark.parametrize("kind", KINDS)
def test_a_member_over_the_limit_is_named_and_skipped(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_MEMBER", 5000)
    found, [error] = unpacked(pack(tmp_path / kind, [("big.wav", bytes(5001)), *FILES]))
    assert found == FILES and "big.wav: holds 5,001 bytes, over the limit" in error


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_that_understates_a_size_is_not_unpacked_past_it(method, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", method) as out:
        out.writestr("bomb.wav", bytes(2**23))
        out.infolist()[0].file_size = 100
    with traced_memory() as memory:
        found, [error] = unpacked(tmp_path / "a.zip")
    assert not found and "size or checksum" in error and memory.peak < 2**20


def test_zip_members_that_are_encrypted_or_share_their_data(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as out:
        for name, data in FILES[:3]:
            out.writestr(name, data)
        out.infolist()[0].flag_bits |= 1
        out.infolist()[2].header_offset = out.infolist()[1].header_offset
    errors = unpacked(tmp_path / "a.zip")[1]
    assert "is encrypted" in errors[0] and "overlaps" in errors[1]


@pytest.mark.parametrize("kind", KINDS)
def test_fuzzed_archives_give_members_or_errors(kind, tmp_path):
    rng, path = random.Random(kind), tmp_path / kind
    whole = pack(path, FILES).read_bytes()
    for _ in range(150):
        data = bytearray(whole)
        for _ in range(rng.choice([1, 1, 4, 30])):
            at = rng.choice([rng.randrange(len(data)), len(data) - 1 - rng.randrange(600)])
            data[at : at + rng.choice([0, 1, 1, 1, 8])] = rng.choice([b"\0", b"\xff", b"7", b""])
        path.write_bytes(data)
        found, errors = unpacked(path)
        assert errors or found
        if kind == "a.zip":  # it has checksums
            assert {data for _, data in found} <= {data for _, data in FILES}
        elif kind in TARS:
            assert errors or len(found) == len(FILES)


def test_fuzzed_tar_headers_with_sound_checksums(tmp_path):
    rng, path = random.Random(0), tmp_path / "a.tar"
    whole = pack(path, [("é" + name, data) for name, data in FILES]).read_bytes()
    headers = [at for at in range(0, len(whole), 512) if whole[at + 257 : at + 262] == b"ustar"]
    sizes = [b"-0000001000\0", b"77777777777\0", b"\x80" + b"\xff" * 11, b"\xff" * 12, bytes(12)]
    records = [b"0 path=", b"13 size=-512\n", b"99999999 size=1", b"12 size=1e9\n", b"9 path=\n"]
    for _ in range(300):
        data, at = bytearray(whole), rng.choice(headers)
        kind = bytes([rng.choice(b"0125xgLKS?")])
        changes = [(0, b"\0"), (124, rng.choice(sizes)), (156, kind), (512, rng.choice(records))]
        start, change = rng.choice(changes)
        data[at + start : at + start + len(change)] = change
        data[at + 148 : at + 156] = b" " * 8
        data[at + 148 : at + 155] = b"%06o\0" % sum(data[at : at + 512])
        path.write_bytes(data)
        found, errors = unpacked(path)
        assert errors or len(found) >= len(FILES) - 2


def test_parquet_ids_come_from_an_id_column_the_path_or_the_row(tmp_path):
    cells = [{"bytes": b"x", "path": path} for path in ("a.wav", "/home/me/b.wav", None)]
    path = table_file(tmp_path / "rows.parquet", audio=cells)
    assert [m.id for m in archives.members(path)] == ["a", "b", "rows-2"]
    table_file(path, audio=cells, id=["one", None, "../three"])
    assert [m.id for m in archives.members(path)] == ["one", "b", "_/three"]


def test_parquet_columns_of_every_form(tmp_path):
    samples = np.float32([[0.5, -0.25, 2.0], [0.0, 0.125, 1.0]])
    (tmp_path / "beside.wav").write_bytes(b"file")
    path = table_file(
        tmp_path / "rows.parquet",
        raw=[b"bytes", None],
        linked=[{"bytes": None, "path": name} for name in ("beside.wav", "gone.wav")],
        mono=[{"array": row.tolist(), "sampling_rate": 8000} for row in samples],
        stereo=[{"array": samples.tolist(), "sampling_rate": rate} for rate in (8000, -1)],
        text=["a", "b"],
    )
    found, [error] = unpacked(path, column="raw")
    assert found == [("rows-0", b"bytes")] and "rows-1: its row holds no audio" in error
    found, [error] = unpacked(path, column="linked")
    assert found == [("beside.wav", b"file")] and "holds only a path" in error
    for column, expected in [("mono", samples[0]), ("stereo", samples.T)]:
        read, rate = soundfile.read(io.BytesIO(unpacked(path, column=column)[0][0][1]))
        assert rate == 8000 and np.array_equal(read, expected)
    assert "'audio' is missing; name one with --column: raw, linked" in unpacked(path)[1][0]
    assert "'text' holds no audio" in unpacked(path, column="text")[1][0]


def test_parquet_without_pyarrow_names_the_extra(tmp_path, monkeypatch):
    path = pack(tmp_path / "a.parquet", FILES)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "torchepd[parquet]" in unpacked(path)[1][0]


@pytest.mark.parametrize("kind", ["a.tar", "a.zip", "a.parquet"])
def test_what_is_no_archive_is_named(kind, tmp_path):
    assert unpacked(tmp_path / kind)[1] == [f"{tmp_path / kind}: no such file"]
    (tmp_path / kind).write_bytes(b"<html>Not found</html>" * 100)
    assert unpacked(tmp_path / kind)[1][0].startswith(f"{tmp_path / kind}: not ")
