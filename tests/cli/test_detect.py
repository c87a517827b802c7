import csv
import io
import sys

import numpy as np
import pytest

from tests.helpers import python
from tests.recordings import rows, speech, torchepd, torchepd_process, write
from torchepd import detect
from torchepd.cli import COMMANDS, main
from torchepd.detectors import METHODS
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.writers import FORMATS


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Each format's output for one folder, and the segments that it should hold, by id."""
    root = tmp_path_factory.mktemp("data")
    write(root / "in/a.wav")
    write(root / "in/quiet.wav", np.zeros(8000))
    write(root / "in/sub/b.flac", np.stack([speech(1, 44100)] * 2), 44100)
    for name in FORMATS:
        assert torchepd("detect", root / "in", "--format", name, "-o", output_of(root, name)) == 0
    found = {p: detect(root / "in" / p, detector="energy") for p in ("a.wav", "sub/b.flac")}
    return root, {p.split(".")[0]: [s[:2] for s in segments] for p, segments in found.items()}


def output_of(root, name):
    return root / (f"{name}.jsonl" if name == "lhotse" else name)


def assert_same(found, expected):
    found = {name: spans for name, spans in found.items() if spans}
    assert found.keys() == expected.keys()
    for name, spans in expected.items():
        np.testing.assert_allclose(found[name], spans, atol=1e-6)


def test_json_lines_are_exactly_what_python_finds(data):
    root, expected = data
    written = rows((root / "jsonl").read_text())
    assert list(written[0]) == ["id", "audio_filepath", "duration", "segments"]
    assert {r["id"]: list(map(tuple, r["segments"])) for r in written} == expected | {"quiet": []}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_reads_back(data, name):
    root, expected = data
    entries = read_manifest(output_of(root, name), audio_dir=root / "in")
    places = [entry.audio_filepath.relative_to(root / "in") for entry in entries]
    assert all(entry.audio_filepath.is_file() for entry in entries)
    assert len(entries) == (2 if name in ("rttm", "nemo") else 3)
    found = {str(p.with_suffix("")): e.segments for p, e in zip(places, entries, strict=True)}
    assert_same(found, expected)


def test_pyannote_reads_rttm(data):
    from pyannote.database.util import load_rttm

    turns = load_rttm(data[0] / "rttm")
    assert_same({k: [tuple(s) for s in v.itersegments()] for k, v in turns.items()}, data[1])


def test_praatio_reads_textgrids(data):
    from praatio.textgrid import openTextgrid

    found = {}
    for name in [*data[1], "quiet"]:
        grid = openTextgrid(str(data[0] / f"textgrid/{name}.TextGrid"), False, "error")
        found[name] = [entry[:2] for entry in grid.getTier("speech").entries]
    assert_same(found, data[1])


def test_lhotse_reads_cuts_and_kaldi_folders(data):
    import lhotse.kaldi

    cuts = lhotse.CutSet.from_file(output_of(data[0], "lhotse")).to_eager()
    lhotse.validate(cuts, read_data=True)
    assert_same({cut.id: [(s.start, s.end) for s in cut.supervisions] for cut in cuts}, data[1])
    recordings, turns, _ = lhotse.kaldi.load_kaldi_data_dir(data[0] / "kaldi", 16000)
    assert_same({r.id: [(s.start, s.end) for s in turns.find(r.id)] for r in recordings}, data[1])


def test_awkward_ids_stay_text_in_one_field_and_inside_the_folder(tmp_path, capsys):
    write(tmp_path / "a.wav")
    ids = ["=1+1", "../../up", f"{tmp_path}/absolute", "two words", "two_words", "x" * 300, "a;=b"]
    with (manifest := tmp_path / "m.csv").open("w") as file:
        csv.writer(file).writerows([["id", "path"], *([name, "a.wav"] for name in ids)])
    assert torchepd("detect", manifest, "-o", tmp_path / "deep/er/out", "--format", "audacity") == 0
    assert (
        len(list(tmp_path.rglob("*.txt"))) == len(list(tmp_path.glob("deep/er/out/**/*.txt"))) == 7
    )
    assert torchepd("detect", manifest, "--format", "rttm") == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert {len(line) for line in lines} == {10} and len({line[1] for line in lines}) == 7
    assert torchepd("detect", manifest, "-o", tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("'=1+1,")
    assert [entry.id for entry in read_manifest(tmp_path / "out.csv")] == ids


def test_kaldi_gets_no_path_that_it_would_run(tmp_path, capsys):
    files = [write(tmp_path / name, format="WAV") for name in ("a.wav", "date |")]
    assert torchepd("detect", *files, "--format", "kaldi", "-o", tmp_path / "out") == 1
    assert (tmp_path / "out/wav.scp").read_text() == f"a {files[0]}\n"


@pytest.mark.parametrize("kind", ["audio", "list", "nul", "manifest"])
def test_standard_input(tmp_path, monkeypatch, capsys, kind):
    path = write(tmp_path / "a b.wav")
    monkeypatch.chdir(tmp_path)
    piped = {
        "audio": path.read_bytes(),
        "list": b"./a b.wav\n",
        "nul": b"a b.wav\0",
        "manifest": b'{"audio_filepath": "a b.wav", "text": "kept"}',
    }
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped[kind])))
    assert torchepd("detect", "-") == 0
    (row,) = rows(capsys.readouterr().out)
    assert (row["id"], len(row["segments"])) == ("stdin" if kind == "audio" else "a b", 2)
    assert row.get("text") == ("kept" if kind == "manifest" else None)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("missing.wav", 1, "missing.wav: no such file"),
        ("missing.wav -o m.jsonl", 1, "missing.wav: no such file"),
        ("empty.wav", 1, "empty.wav: the file is empty"),
        ("nothing", 1, "nothing: no recordings found"),
        ("*.mp3", 1, "none matches"),
        ("a.wav --detector best", 2, "unknown detector 'best'"),
        ("a.wav --threshold 1.5", 2, "--threshold: expected"),
        ("a.wav --pad nan", 2, "--pad: expected"),
        ("a.wav --device cuda:99", 2, "not available"),
        ("a.wav --resume", 2, "--resume needs -o"),
        ("a.wav --format kaldi", 2, "name a folder"),
        ("a.wav -o nothing", 2, "is a folder"),
        ("a.wav -o a.wav", 2, "never overwritten"),
        ("a.wav -o empty.wav", 2, "named like audio"),
        ("m.jsonl -o nothing/../m.jsonl", 2, "never overwritten"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(
    tmp_path, monkeypatch, capsys, words, status, message
):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.wav"), (tmp_path / "empty.wav").touch(), (tmp_path / "nothing").mkdir()
    (tmp_path / "m.jsonl").write_text('{"audio_filepath": "a.wav"}')
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.*")}
    assert torchepd("detect", *words.split()) == status
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.*")} == before


def test_a_real_process_goes_on_past_a_bad_file_and_sums_up(tmp_path):
    done = torchepd_process("detect", tmp_path / "no.wav", write(tmp_path / "a.wav"), text=True)
    assert done.returncode == 1 and rows(done.stdout)[0]["segments"]
    error, summary = done.stderr.splitlines()
    assert "no.wav" in error and "1 recording," in summary and summary.endswith("1 failed")


def test_help_imports_nothing_heavy():
    code = (
        "import contextlib, sys; from torchepd.cli import main\n"
        f"for words in {[[], *([name] for name in COMMANDS)]}:\n"
        "    with contextlib.suppress(SystemExit): main([*words, '--help'])\n"
        "sys.exit(str({'torch', 'numpy'} & set(sys.modules) or '') or 0)"
    )
    assert python(code).stderr == ""


def test_list_names_every_detector(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(METHODS)


@pytest.mark.parametrize(
    ("name", "file", "text"),
    [
        ("audacity", "a.txt", "hello seven\n"),
        ("audacity", "a.txt", "0.5\t1\thello\n"),
        ("textgrid", "a.TextGrid", 'File type\nsize = 1\nitem []:\nname = "words"\n'),
        ("kaldi", "text", "a hello seven\n"),
        ("kaldi", "utt2spk", "a anna\n"),
    ],
)
def test_a_folder_loses_earlier_output_but_no_transcript(tmp_path, capsys, name, file, text):
    write(tmp_path / "a.wav"), write(tmp_path / "quiet.wav", np.zeros(8000))
    words = ["detect", tmp_path, "--format", name, "-o", tmp_path]
    assert torchepd(*words) == torchepd(*words, "--pad", 0.1) == 0
    (tmp_path / file).write_text(text)
    assert torchepd(*words) == 2
    assert f"{file}: would be replaced" in capsys.readouterr().err
    assert (tmp_path / file).read_text() == text
