import json

import pytest

from tests.labelled import noise_manifest, words_manifest, write_manifest
from torchepd.cli import main


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return words_manifest(tmp_path)


def scored(capsys, line, status=0):
    capsys.readouterr()
    assert main(["evaluate", "--json", *line.split()]) == status
    out, err = capsys.readouterr()
    return json.loads(out, parse_constant=pytest.fail), err


def test_the_table_and_the_json_say_the_same(words, capsys):
    noise_manifest(words.parent)
    line = "words.jsonl --detector energy ezc --snr clean -10 --noise noise.jsonl"
    assert main(["evaluate", *line.split(), "-o", "out.json"]) == 0
    table = capsys.readouterr().out
    report = scored(capsys, line)[0]
    assert report == json.loads((words.parent / "out.json").read_text())
    clean, _, noisy, _ = rows = report["results"]
    assert [(r["name"], r["snr"]) for r in rows[1:3]] == [("ezc", None), ("energy", -10)]
    assert clean["f1"] > 0.8 > noisy["f1"]
    assert all(f" {100 * row['p_a']:.1f} |" in table for row in rows)


@pytest.mark.parametrize("form", ["jsonl", "rttm", "csv", "audacity", "textgrid"])
def test_label_files_score_as_their_detector_does(words, capsys, form):
    path = f"found/{form}" + f".{form}" * (form not in ("audacity", "textgrid"))
    assert main(["detect", str(words), "--detector", "energy", "--format", form, "-o", path]) == 0
    labels, detector = scored(capsys, f"words.jsonl --labels {path} --detector energy")[0][
        "results"
    ]
    assert labels["p_a"] == pytest.approx(detector["p_a"], abs=1e-3)
    assert labels["auc"] is None and detector["auc"] > 0.9


def test_labels_need_no_audio_and_may_leave_recordings_out(words, capsys):
    rows = [
        {"id": n, "audio_filepath": f"{n}.wav", "duration": 4, "segments": [[1, 2]]} for n in "ab"
    ]
    write_manifest(words, rows)
    write_manifest(words.parent / "half.jsonl", rows[:1])
    report, err = scored(capsys, "words.jsonl --labels half.jsonl")
    assert report["results"][0]["recall"] == 0.5 and "leaves out 1 of 2" in err


def test_a_collar_and_each_recordings_scores(words, capsys):
    truth = {"duration": 4, "segments": [[1, 2]]}
    near, far = (truth | {"id": n, "audio_filepath": f"{n}.wav"} for n in ("near", "a|b"))
    write_manifest(words, [near, far])
    found = [near | {"segments": [[1.1, 2.1]]}, far | {"segments": [[3, 4]]}]
    write_manifest(words.parent / "found.jsonl", found)
    line = "words.jsonl --labels found.jsonl --collar 0.5 --per-recording"
    report = scored(capsys, line)[0]
    rows = [(r["id"], r["missed"], r["false_alarm"]) for r in report["results"][0]["per_recording"]]
    assert report["collar"] == 0.5 and rows == [("near", 0, 0), ("a|b", 0.5, 1)]
    assert main(["evaluate", *line.split()]) == 0
    worst, best = capsys.readouterr().out.splitlines()[-2:]
    assert worst.startswith(r"| a\|b ") and best.startswith("| near ")


def test_the_level_floor_and_the_collar_reach_the_detectors(words, capsys):
    line = "words.jsonl --detector energy --pad 0.1"
    plain, floored, collared = (
        scored(capsys, f"{line} {more}")[0]["results"][0]
        for more in ("", "--min-level -3", "--collar 0.5 --per-recording")
    )
    assert floored["recall"] == 0 and plain["recall"] > 0.9 and "per_recording" not in plain
    assert collared["false_alarm_rate"] == 0 < plain["false_alarm_rate"]
    assert [row["id"] for row in collared["per_recording"]] == ["six", "hello", "seven"]


def test_a_bad_file_is_named_and_the_rest_scored(words, capsys):
    (words.parent / "hello.wav").write_text("not audio")
    report, err = scored(capsys, "words.jsonl --detector energy", status=1)
    assert report["results"][0]["recordings"] == 2
    assert "hello.wav" in err and len(report["failed"]) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("noise.jsonl", "has no segments"),
        ("words.jsonl --split test", "no recordings in split"),
        ("words.jsonl --detector nope", "unknown detector"),
        ("words.jsonl --snr nan", "snrs must"),
        ("words.jsonl --silence -1", "silence"),
        ("words.jsonl --tolerance -1", "tolerance"),
        ("words.jsonl --noise noise.jsonl", "needs an SNR"),
        ("words.jsonl --labels words.jsonl --snr 5", "--labels"),
        ("words.jsonl --labels words.jsonl --min-level -40", "not to --labels"),
        ("words.jsonl --labels noise.jsonl", "names none"),
        ("words.jsonl -o words.jsonl", "is an input"),
        ("words.jsonl -o six.wav", "is an input"),
    ],
)
def test_wrong_usage_is_one_line(words, capsys, line, message):
    noise_manifest(words.parent)
    assert main(["evaluate", *line.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1
