"""Manifests are read as streams, and refused past their limits."""

import gzip
import json
import os
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import traced_memory
from tests.io.test_manifests import SAMPLES, SAVED_AS, SPANS, read
from torchepd.io.labels import json_rows, records, text_files
from torchepd.io.labels.manifests import Reader, read_manifest
from torchepd.io.labels.records import Reading

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the samples hold unused labels
NAMES = [*SAMPLES, "wav.scp", "m.lst"]


@pytest.mark.parametrize("filler", [b" ", b"\n", b"\r", b"[", b"a.wav\n"])
def test_a_gzip_bomb_is_refused_in_little_memory(tmp_path, filler):
    (path := tmp_path / "m.jsonl.gz").write_bytes(gzip.compress(filler * 2**20) * 2000)
    with traced_memory() as memory, pytest.raises(ValueError, match=r"m\.jsonl\.gz: .*limit"):
        read_manifest(path)
    assert memory.peak < 20e6


@pytest.mark.parametrize("saved", ["plain", "gzip"])
@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_LINES", "LONGEST_LINE"])
@pytest.mark.parametrize("name", NAMES)
def test_every_format_has_each_limit(tmp_path, monkeypatch, name, limit, saved):
    monkeypatch.setattr(text_files, limit, 1000)
    text = SAMPLES.get(name, "a /a.wav\n") + ("\n" if limit == "MOST_LINES" else " ") * 1001
    with pytest.raises(ValueError, match=f"{name}: is over the limit of 1,000"):
        read(tmp_path, name, SAVED_AS[saved](text))


def test_a_companion_file_has_the_limits_too(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "LONGEST_LINE", 1000)
    (tmp_path / "segments").write_text(" " * 1001)
    with pytest.raises(ValueError, match="segments: is over the limit"):
        read(tmp_path, "wav.scp", "a /a.wav\n")


def test_bad_rows_are_not_collected_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MOST_BAD_ROWS", 10)
    (tmp_path / "m.jsonl").write_text(f'{{"audio_filepath": "{"x" * 9000}|"}}\n' * 50)
    said = []
    with pytest.raises(ValueError, match="over the limit of 10 bad rows"):
        Reader(Reading(on_error=said.append)).entries(tmp_path / "m.jsonl", tmp_path)
    assert len(said) == 10 and len(said[0]) < 1000


@pytest.mark.parametrize(
    ("name", "start", "row", "end"),
    [
        ("m.jsonl", "", '{"audio_filepath": "a.wav", "text": "%s"}\n', ""),
        ("m.json", "[", '{"audio_filepath": "a.wav", "text": "%s"},', '{"path": "a.wav"}]'),
        ("m.csv", "path,start,end,text\n", "a.wav,1,2,%s\n", ""),
        ("m.rttm", "", "SPEAKER a 1 1 1 <NA> <NA> a <NA> %s\n", ""),
        ("a.txt", "", "1\t2\tsil%s\n", ""),
    ],
)
def test_memory_does_not_follow_the_files_size(tmp_path, monkeypatch, name, start, row, end):
    monkeypatch.setattr(text_files, "_BLOCK", 2**13)
    (tmp_path / name).write_text(start + row % ("x" * 2000) * 600 + end)
    with traced_memory() as memory:
        read_manifest(tmp_path / name)
    assert memory.peak < 600_000


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("name", SAMPLES)
def test_blocks_may_end_anywhere(tmp_path, monkeypatch, name, saved):
    monkeypatch.setattr(text_files, "_BLOCK", 7)
    assert read(tmp_path, name, SAVED_AS[saved](SAMPLES[name]))[0].segments == SPANS


@given(
    st.lists(st.dictionaries(st.text("ab"), st.text('[]{},"\\\né ') | st.integers())),
    st.sampled_from([None, 0, 2]),
    st.integers(1, 30),
)
def test_an_array_in_blocks_gives_what_json_does(tmp_path_factory, rows, indent, block):
    path = tmp_path_factory.getbasetemp() / "array.json"
    path.write_text(json.dumps(rows, indent=indent, ensure_ascii=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_files, "_BLOCK", block)
        found = json_rows.rows(text_files.TextFile(path), Reading())
        assert [row for _, row in found] == rows


def test_an_array_may_exceed_a_line_but_its_rows_may_not(tmp_path, monkeypatch):
    for module in (text_files, json_rows):
        monkeypatch.setattr(module, "LONGEST_LINE", 100)
    monkeypatch.setattr(text_files, "_BLOCK", 16)
    rows = [{"path": f"{n}.wav"} for n in range(50)]
    assert len(read(tmp_path, "m.json", json.dumps(rows))) == 50
    with pytest.raises(ValueError, match="limit of 100"):
        read(tmp_path, "m.json", json.dumps([{"path": "x" * 200}]))
    with pytest.raises(ValueError, match=r"line 151: .*never closed"):
        read(tmp_path, "m.json", json.dumps(rows, indent=1)[:-2])


def test_labels_after_much_white_space_are_not_taken_for_none(tmp_path):
    assert read(tmp_path, "é.txt", "\n" * 5000 + SAMPLES["é.txt"])[0].segments == SPANS


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="no /dev/fd")  # noqa: PTH112
def test_a_manifest_from_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, SAMPLES["m.csv"].encode())
    os.close(writing)
    assert read_manifest(f"/dev/fd/{reading}")[0].segments == SPANS
    os.close(reading)


@pytest.mark.parametrize("name", [*SAMPLES, "array.json"])
def test_fuzzed_manifests_give_entries_or_name_the_file(tmp_path, name):
    rng = random.Random(name)
    whole = SAMPLES.get(name, f"[{SAMPLES['m.jsonl']},{SAMPLES['m.jsonl']}]").encode()
    for _ in range(150):
        data = bytearray(whole)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choices(b'[]{}",:\n\r\t -e9\xff', k=2)
        try:
            assert read(tmp_path, name, bytes(data))
        except ValueError as error:
            assert str(error).startswith(str(tmp_path / name))
