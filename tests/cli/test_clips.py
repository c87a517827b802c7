"""What a clip keeps of its manifest, and clips made of several segments or labels."""

import itertools
import json
import random
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.cutting import put, spans
from tests.recordings import speech, write
from torchepd.batch import detect_files

TURNS = [(0.5, "One,", "Anna"), (1.5, "two.", "Ben")]
SAID = [{"text": text, "speaker": speaker} for _, text, speaker in TURNS]


def lines(start, **fields):
    timed = [{start: turn[0], "duration": 0.5} | own for turn, own in zip(TURNS, SAID, strict=True)]
    return "\n".join(json.dumps(fields | row) for row in timed)


WORDED = {
    "a.txt": "0.5\t1\tOne,\n1.5\t2\ttwo.\n",
    "a.srt": "1\n0:00:00,5 --> 0:00:01,0\n<i>One,</i>\n\n2\n0:00:01,5 --> 0:00:02,0\ntwo.\n",
    "a.vtt": "WEBVTT\n\n00:00.500 --> 00:01.000\n<v Anna>One,\n\nNOTE not\nsaid\n\n"
    "second\n00:01.500 --> 00:02.000\n<v Ben>two.\n",
    "a.TextGrid": '"ooTextFile" "TextGrid" 0 3 <exists> 2 "IntervalTier" "words" 0 3 2 '
    '0.5 1 "One," 1.5 2 "two." "IntervalTier" "phones" 0 3 2 0.5 0.7 "W" 0.7 1 "AH"',
    "m.csv": 'path,start,end,text,speaker\na.wav,0.5,1,"One,",Anna\na.wav,1.5,2,two.,Ben\n',
    "m.json": lines("offset", audio_filepath="a.wav"),
    "m.jsonl": json.dumps(
        {
            "path": "a.wav",
            "text": "One, two.",
            "segments": [{"start": 0.5, "end": 1} | SAID[0], {"start": 1.5, "end": 2} | SAID[1]],
        }
    ),
    "supervisions.jsonl": lines("start", recording_id="a"),
    "wav.scp": "a a.wav\n",
}


@pytest.mark.parametrize("name", WORDED)
def test_a_clip_gets_the_words_and_the_speaker_of_its_labels(run, name):
    write(Path("a.wav")), put(name, WORDED[name])
    put("segments", "u a 0.5 1\nv a 1.5 2\n"), put("text", "u One,\nv two.\n")
    put("utt2spk", "u Anna\nv Ben\n")
    found, _ = run(f"split {name} --use-labels -o x")
    assert [row["text"] for row in found] == ["One,", "two."]
    if name not in ("a.txt", "a.srt", "a.TextGrid"):
        assert [row["speaker"] for row in found] == ["Anna", "Ben"]
    for words in ("trim", "split --max-chunk 9", "split --pad 0.3"):
        [row], _ = run(f"{words} {name} --use-labels -o y")
        assert row["text"] == "One, two." and "speaker" not in row
    assert not any("text" in row for row in run(f"split {name} --use-labels --invert -o z")[0])
    assert not any("text" in row for row in run(f"split {name} -o detected")[0])


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("0.5\t2\tone\n1\t1.5\tyes\n", ""),
        ("0.5\t1\tone\n1\t2\t\n", "--max-chunk 9"),
        ("0.5\t2.5\tone long sentence\n", "--max-chunk 1"),
        ("0.5\t1\tspeech\n", ""),
    ],
)
def test_a_clip_gets_no_words_that_are_not_all_its_own(run, text, more):
    write(Path("a.wav")), put("a.txt", text)
    found, said = run(f"split a.txt --use-labels {more} -o x")
    assert found and not any("text" in row for row in found)
    assert ("longer than --max-chunk" in said) == (len(found) > 1)


@pytest.mark.parametrize("offset", [{}, {"offset": 0, "duration": 3}])
def test_a_recordings_fields_are_kept_and_its_words_only_for_one_clip(run, offset):
    write(Path("a.wav"))
    fields = {"speaker": "Anna", "tags": ["x"], "track": 7}
    words = {"text": "Hello, seven", "normalized_text": "hello seven"}
    stale = {"num_samples": 1, "source_filepath": "older.wav", "quality": {"snr": 1}}
    put("m.jsonl", json.dumps({"audio_filepath": "a.wav"} | offset | fields | words | stale))
    for line, kept in [("trim", words), ("split --max-chunk 9", words), ("split", {})]:
        found, _ = run(f"{line} m.jsonl -o x")
        assert len(found) == (1 if kept else 2)
        for row in found:
            assert dict(list(row.items())[5:]) == fields | kept
            assert row["source_filepath"].endswith("a.wav")


@pytest.mark.parametrize("rate", [16000, 22050])
@pytest.mark.parametrize(
    "options",
    ["--pad 0.1", "--pad 0 --pad-end 0.2", "--pad 0.05 --max-chunk 1.5 --min-chunk 1.1"],
)
def test_labels_are_padded_and_chunked_as_a_detectors_segments_are(run, options, rate):
    write(Path("a.wav"), speech(0, rate), rate)
    run("detect a.wav --pad 0 -o m.jsonl")
    direct = spans(run(f"split a.wav {options} -o x")[0])
    assert spans(run(f"split m.jsonl --use-labels {options} -o y")[0]) == direct
    flags = options.replace("-", "_").split()
    keywords = {k[2:]: float(v) for k, v in zip(flags[::2], flags[1::2], strict=True)}
    [found] = detect_files("m.jsonl", use_labels=True, **keywords)
    assert [segment[:2] for segment in found.segments] == direct


def test_padded_cues_that_touch_are_cut_between_two_of_them(run):
    write(Path("a.wav"), np.zeros(16000 * 6))
    put("a.txt", "".join(f"{n}\t{n + 1}\tword number {n}\n" for n in range(1, 5)))
    found, said = run("split a.txt --use-labels --pad 0.1 --max-chunk 2.5 -o x")
    assert spans(found) == [(0.9, 3), (3, 5.1)] and "warning" not in said
    assert found[1]["text"] == "word number 3 word number 4"


@pytest.mark.parametrize("seed", range(8))
def test_chunks_keep_all_labels_and_their_lengths_once_pauses_are_shortened(run, seed):
    rng, rate, edges = random.Random(seed), (8000, 22050)[seed % 2], [2.0, 2.5, 3.5, 4.0, 8.0]
    for _ in range(12):
        edges.append(round(edges[-1] + rng.uniform(0.2, 1.5), 3))
        edges.append(round(edges[-1] + rng.choice([0, 0.1, 0.7, 1.5, 4]), 3))
    labels = list(zip(edges[:-1:2], edges[1::2], strict=True))
    marked = np.zeros(round((edges[-1] + 2) * rate))
    for start, end in labels:
        marked[round(start * rate) : round(end * rate)] = 0.5
    write(Path("a.wav"), marked, rate)
    put("m.jsonl", json.dumps({"path": "a.wav", "segments": labels}))
    found, _ = run("split m.jsonl --use-labels --min-chunk 2 --max-chunk 5 --max-pause 0.3 -o x")
    clips = [soundfile.read(row["audio_filepath"])[0] for row in found]
    assert sum((clip == 0.5).sum() for clip in clips) == (marked == 0.5).sum()
    assert any(len(row["source_spans"]) > 1 for row in found)
    for row, clip in zip(found, clips, strict=True):
        assert 2 <= row["duration"] == len(clip) / rate <= 5
        assert np.diff(clip.nonzero()[0]).max() - 1 <= round(0.3 * rate)
    assert all(a[1] <= b[0] for a, b in itertools.pairwise(spans(found)))


def test_split_shortens_a_chunks_pauses_as_trim_does(run):
    write(Path("a.wav"))
    [trimmed], _ = run("trim a.wav --max-pause 0.1 -o t.wav")
    [chunk], _ = run("split a.wav --max-pause 0.1 --max-chunk 9 -o x")
    assert chunk["source_spans"] == trimmed["source_spans"] and len(chunk["source_spans"]) == 2
    assert Path(chunk["audio_filepath"]).read_bytes() == Path("t.wav").read_bytes()
    assert "needs --max-chunk" in run("split a.wav --max-pause 0.1 -o y")[1]
    found, _ = run("split a.wav --max-pause 0.1 --min-silence 9 --max-chunk 0.5 -o z")
    assert len(found) > 2 and all(row["duration"] <= 0.5 for row in found)


def test_a_resumed_run_lists_the_same_shortened_chunks(run):
    write(Path("a.wav"))
    put("m.txt", "a.wav\n" + "".join(f"{n}.wav\n" for n in range(256)))  # failures keep the journal
    line = "split m.txt --max-pause 0.1 --max-chunk 9 -o x --resume"
    (first, _), (second, said) = run(line, status=1), run(line, status=1)
    assert first == second and "1 from the earlier run" in said
    run(line.replace("chunk 9", "chunk 8"), status=2)
