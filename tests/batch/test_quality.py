"""`--quality` and its filters, through every way that a recording can take."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from tests.archived import pack
from tests.batch.helpers import Loud, contents
from tests.recordings import rows, torchepd, write
from tests.speech import scene
from torchepd.batch import detect_files, split_files
from torchepd.batch.results import journal
from torchepd.batch.results.left_out import LIST, RECORD, RunRecord
from torchepd.batch.work import pipeline
from torchepd.inference import blocks

WORDS = ("sentence", "question")
FILTERS = "--min-snr 20 --max-clipped 0.001 --min-bandwidth 6000"
REASONS = {"clipped": ["clipped"], "noisy": ["snr"], "phone": ["bandwidth"]}


def talk(snr=35, rate=16000):
    return scene(0, rate, snr, WORDS)[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line beside a folder `raw`, and gives its rows and its messages."""
    monkeypatch.chdir(tmp_path)
    write(Path("raw/clean.flac"), np.stack([talk(rate=44100)] * 2), 44100)
    write(Path("raw/clipped.wav"), 0.3 * (8 * talk()).clip(-1, 1))
    write(Path("raw/noisy.wav"), talk(12))
    write(Path("raw/phone.wav"), soxr.resample(talk(rate=8000), 8000, 48000), 48000)
    write(Path("raw/silent.wav"), np.zeros(16000))

    def run(line, status=0, detector="hybrid"):
        capsys.readouterr()
        words = [*line.split(), *["--workers", "0"] * ("--workers" not in line)]
        found, (out, err) = torchepd(*words, detector=detector), capsys.readouterr()
        assert found == status, err
        return rows(out), err

    return run


def read(path):
    return rows(Path(path).read_text())


@pytest.mark.parametrize("command", ["detect raw", "trim raw -o set", "split raw -o set"])
def test_quality_is_added_to_each_row_and_changes_nothing_else(run, command):
    plain, files = run(command)[0], contents(Path())
    measured, _ = run(f"{command} --quality")
    figures = {row["id"].partition("_")[0]: row.pop("quality") for row in measured}
    assert (measured, contents(Path())) == (plain, files)
    assert list(figures["clean"]) == ["snr", "level", "clipped", "bandwidth", "doubt"]
    assert figures["clean"]["snr"] == pytest.approx(35, abs=1.5)
    assert figures["noisy"]["snr"] == pytest.approx(12, abs=1.5)
    assert figures["clean"]["level"] == pytest.approx(20 * np.log10(0.05), abs=1.5)
    assert figures["clipped"]["clipped"] > 0.01 and figures["clean"]["clipped"] == 0
    assert 3400 < figures["phone"]["bandwidth"] <= 4200 < 20000 < figures["clean"]["bandwidth"]
    assert 0 <= figures["clean"]["doubt"] < 0.5
    if "silent" in figures:
        assert list(figures["silent"].values()) == [None, None, None, None, 0]


def test_filters_leave_out_clips_count_them_and_list_them(run):
    everything, _ = run("split raw -o set --quality")
    shutil.rmtree("set")
    Path("raw/broken.wav").write_bytes(b"RIFF")
    kept, said = run(f"split raw -o set {FILTERS}", status=1)
    assert kept == [row for row in everything if row["id"].startswith("clean")] != []
    assert sorted(Path("set").absolute().glob("[!.]*")) == [Path(r["audio_filepath"]) for r in kept]
    *listed, silent = read(f"set/{LIST}")
    others = [row for row in everything if row not in kept]
    assert [(r["id"], r["audio_filepath"], *r["segments"], r["quality"]) for r in listed] == [
        (r["id"], r["source_filepath"], r["source_span"], r["quality"]) for r in others
    ]
    assert all(row["left_out"] == REASONS[row["id"].partition("_")[0]] for row in listed)
    assert (silent["id"], silent["left_out"]) == ("silent", ["no speech"])
    n = {name: sum(row["left_out"] == [name] for row in listed) for [name] in REASONS.values()}
    assert (
        f"left out {len(others)} of {len(everything)} clips: {n['snr']} by --min-snr, "
        f"{n['clipped']} by --max-clipped, {n['bandwidth']} by --min-bandwidth; listed in "
    ) in said
    seconds = sum(soundfile.info(p).duration for p in Path("raw").iterdir() if p.stem != "broken")
    expected = (5, pytest.approx(seconds), 1, 1, len(kept), len(others), n)
    assert RunRecord.above(Path(kept[0]["audio_filepath"]))[:-1] == expected
    assert (
        run(f"split set/{LIST} --use-labels -o back")[0][0]["source_span"]
        == others[0]["source_span"]
    )
    run("split raw/clean.flac -o set")
    assert not (Path("set", LIST).exists() or Path("set", RECORD).exists())


def test_each_clip_has_its_own_figures(run):
    write(Path("both.wav"), np.concatenate([talk(), talk(5)]))
    found, _ = run("split both.wav -o set --min-snr 15 --max-chunk 8 --max-pause 0.2")
    assert found and all(row["source_span"][1] < len(talk()) / 16000 for row in found)
    assert all(row["segments"][0][0] > len(talk()) / 16000 for row in read(f"set/{LIST}"))


def test_detect_and_trim_leave_out_whole_recordings(run):
    found, said = run(f"detect raw {FILTERS}")
    assert [row["id"] for row in found] == ["clean", "silent"] and "--left-out FILE" in said
    run(f"detect raw {FILTERS} -o labels.csv --left-out out.jsonl")
    assert {row["id"]: row["left_out"] for row in read("out.jsonl")} == REASONS
    assert "noisy" not in Path("labels.csv").read_text()
    assert [row["id"] for row in run(f"trim raw -o set {FILTERS}")[0]] == ["clean"]
    assert [path.name for path in Path("set").glob("[!.]*")] == ["clean.flac"]


def test_a_run_that_keeps_nothing_empties_an_older_output(run):
    run("detect raw/noisy.wav -o labels.jsonl")
    run("detect raw/noisy.wav -o labels.jsonl --min-snr 20")
    assert read("labels.jsonl") == []


def test_python_gives_the_same(run):
    found = detect_files("raw", min_snr=20, max_clipped=0.001, left_out="out.jsonl", workers=0)
    expected = run("detect raw --min-snr 20 --max-clipped 0.001 --left-out cli.jsonl")[0]
    assert [(r.id, r.quality) for r in found] == [(r["id"], r["quality"]) for r in expected]
    assert read("out.jsonl") == read("cli.jsonl") != []
    assert next(detect_files("raw/noisy.wav")).quality is None


def test_doubt_leaves_out_what_the_detector_wavers_on(run):
    def kept(level):  # `Loud` is undecided at a peak of 0.02
        write(Path("a.wav"), level * np.sin(np.arange(32000)) * (np.arange(32000) > 16000))
        return [
            own.quality["doubt"] for own in detect_files("a.wav", detector=Loud(), max_doubt=0.5)
        ]

    assert (kept(0.9), kept(0.03)) == ([0], [])


def test_labels_are_the_speech_and_an_unknown_figure_passes(run):
    spans = [list(span) for span in scene(0, names=WORDS)[1]]
    lines = [
        {"audio_filepath": "raw/noisy.wav", "segments": spans, "quality": {"snr": 99}},
        {"audio_filepath": "raw/clipped.wav", "segments": [[0, len(talk()) / 16000]]},
    ]
    Path("labels.jsonl").write_text("\n".join(map(json.dumps, lines)))
    [kept], said = run("split labels.jsonl --use-labels --pad 0.3 -o set --min-snr 20")
    assert (kept["quality"]["snr"], kept["quality"]["doubt"]) == (None, None)
    assert "kept 1 whose snr is not known" in said
    assert [row["quality"]["snr"] for row in read(f"set/{LIST}")] == pytest.approx(
        [12, 12], abs=0.5
    )


@pytest.mark.parametrize("channel", ["each", "talkers", "1"])
def test_a_channel_has_its_own_figures(run, channel):
    pause = np.zeros(len(talk()))
    noises = np.random.default_rng(0).normal(size=(2, 2 * len(pause))) * [[0.0005], [0.01]]
    write(Path("call.wav"), np.block([[talk(99), pause], [pause, talk(99)]]) + noises)
    found, _ = run(f"detect call.wav --quality --channel {channel}")
    expected = {0: 40, 1: 14} if channel != "1" else {1: 14}
    assert {r["channel"]: r["quality"]["snr"] for r in found} == pytest.approx(expected, abs=1.5)
    kept, _ = run(f"split call.wav -o set --min-snr 20 --channel {channel}")
    assert {row["id"].partition("_")[0] for row in kept} == (
        {"call-ch0"} if 0 in expected else set()
    )


def test_workers_archives_and_a_device_change_no_figure(run, simulated):
    def figures(source, **options):
        return [
            own.quality for own in detect_files(source, detector=Loud(), quality=True, **options)
        ]

    expected = figures("raw", workers=0)
    pack(
        Path("raw.tar"), [(path.name, path.read_bytes()) for path in sorted(Path("raw").iterdir())]
    )
    assert figures("raw", workers=2) == figures("raw.tar", workers=0) == expected
    assert figures("raw", workers=2, device=simulated.device) == expected


def test_a_long_recording_in_pieces_has_the_figures_of_the_whole(run, monkeypatch):
    write(Path("long.wav"), np.tile(talk(15, 22050), 3), 22050)
    [whole] = detect_files("long.wav", detector=Loud(), quality=True)
    monkeypatch.setattr(blocks, "BLOCK", 50_000)
    monkeypatch.setattr("torchepd.io.audio.file.piece_length", lambda channels: 70_001)
    [pieces] = detect_files("long.wav", detector=Loud(), quality=True)
    assert pieces.quality == whole.quality


@pytest.mark.parametrize("command", ["split raw -o set", "detect raw -o set/labels.jsonl"])
def test_a_resumed_run_equals_an_unbroken_one(run, monkeypatch, command):
    line = f"{command} {FILTERS} --left-out set/out.jsonl"
    expected = run(line)[0], contents(Path("set"))
    assert (run(f"{line} --resume")[0], contents(Path("set"))) == expected
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "remove", lambda self: None)
        run(line)
    assert "another command" in run(f"{line} --min-snr 5 --resume", status=2)[1]
    monkeypatch.setattr(pipeline, "AudioFile", None)
    assert (run(f"{line} --resume")[0], contents(Path("set"))) == expected


def test_resuming_measures_the_rows_that_have_no_quality(run):
    run("detect raw -o labels.jsonl")
    run("detect raw -o labels.jsonl --resume --quality")
    assert read("labels.jsonl") == run("detect raw --quality")[0]


@pytest.mark.parametrize("samples", [[], [0.1], [np.nan] * 800, [np.inf, 0.1] * 800])
def test_odd_audio_gives_a_row_of_json_or_an_error(run, samples):
    write(Path("odd.wav"), np.array(samples), subtype="FLOAT")
    [found] = detect_files("odd.wav", quality=True)
    assert "NaN" in found.error if len(samples) > 1 else found.quality["snr"] is None
    Path("odd.txt").write_text("0\t1\tspeech\n")
    [found] = detect_files("odd.txt", quality=True, use_labels=True)
    assert (found.error, found.quality["level"]) == (None, None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("detect raw --max-clipped 5", "a share from 0 to 1"),
        ("detect raw --min-snr nan", "in dB"),
        ("detect raw --quality -o a.csv", "only jsonl"),
        ("detect raw --quality --invert", "speech"),
        ("detect raw --left-out out.jsonl", "needs a filter"),
        ("split raw -o set --use-labels --max-doubt 0.5", "no detector"),
        ("split raw -o set --min-snr 5 --left-out raw/noisy.wav", "raw/noisy.wav"),
        ("detect raw -o a.jsonl --min-snr 5 --left-out a.jsonl", "also the output"),
    ],
)
def test_wrong_usage_is_refused_before_anything_is_written(run, words, cause):
    before = contents(Path())
    assert cause in run(words, status=2)[1]
    assert contents(Path()) == before


def test_split_files_filters_converts_and_keeps_only_a_clips_own_text(run):
    write(Path("both.wav"), np.concatenate([talk(), talk(5)]))
    lines = [{"audio_filepath": name, "text": "Hi"} for name in ("both.wav", "raw/clean.flac")]
    Path("all.jsonl").write_text("\n".join(map(json.dumps, lines)))
    options = {"max_chunk": 8, "min_snr": 15, "left_out": "out.jsonl", "workers": 0}
    clips = split_files("all.jsonl", "set", mono=True, sample_rate=8000, **options)
    assert {row["id"]: row.get("text") for row in clips.rows} == {
        "both_0001": None,
        "clean_0001": "Hi",
    }
    assert clips.rows[1]["quality"]["bandwidth"] == 4000  # all that the new file can hold
    assert [(row["id"], row.get("text")) for row in read("out.jsonl")] == [("both_0002", None)]
    muted, _ = run("trim raw -o muted --mute --min-snr 20")
    assert "noisy" not in [row["id"] for row in muted] and not Path("muted/noisy.wav").exists()
