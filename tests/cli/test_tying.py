"""Every label reaches the audio that it was made for, or is named."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.cutting import output_for, put, spans, write_tracks
from tests.io.media import media
from tests.recordings import speech, write
from torchepd.batch import detect_files
from torchepd.evaluation import evaluate
from torchepd.evaluation.trials import read_trial
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.writers import FORMATS

NAMES = ["a", "sub/a", "sub/deep/a", "a-ch0", "a-ch1", "A b", "a.en", "a_0001", "é"]
CUE = "{}\n00:00:0{},000 {} 00:00:0{},500\n{}\n\n"


def noise(seconds=4.0):
    return np.random.default_rng(0).uniform(-0.5, 0.5, round(16000 * seconds))


def draw_channel(rng, length):
    """Silence, or a faint hiss with loud bursts in it."""
    generator = np.random.default_rng(rng.randrange(2**32))
    if rng.random() < 0.3:
        return np.zeros(length)
    gain = np.full(length, 1e-3)
    for start in rng.sample(range(4000, length - 4000, 10000), rng.randint(1, 2)):
        gain[start : start + rng.randint(2500, 9000)] = 0.3
    return gain * generator.uniform(-1, 1, length)


def draw_folder(rng, has_tracks):
    """Writes recordings of like names; by path, each one's channels and samples."""
    suffixes = [".mka", ".mkv"] if has_tracks else [".wav", ".flac"]
    files = rng.sample([f"in/{name}{suffix}" for name in NAMES for suffix in suffixes], 4)
    shapes = {}
    for name in sorted({*files, f"in/a{suffixes[0]}"}):
        length, channels = rng.randint(24000, 36000), rng.randint(1, 2)
        tracks = [np.stack([draw_channel(rng, length) for _ in range(channels)]) for _ in range(2)]
        write_tracks(name, tracks) if has_tracks else write(Path(name), tracks[1])
        shapes[name] = (channels, length)
    return {str(Path(name).absolute()): shape for name, shape in shapes.items()}


def contents(found):
    clips = (soundfile.read(row["audio_filepath"], dtype="int16")[0] for row in found)
    return sorted(
        (row["source_filepath"], clip.tobytes()) for row, clip in zip(found, clips, strict=True)
    )


@pytest.mark.parametrize("seed", range(6))
def test_any_folder_in_any_format_gives_the_clips_of_a_direct_split(run, seed):
    rng = random.Random(seed)
    has_tracks, is_each = seed % 3 == 2, seed % 2 == 1
    shapes = draw_folder(rng, has_tracks)
    options = "--track 1" * has_tracks + " --channel each" * is_each
    direct, _ = run(f"split in {options} -o direct")
    assert direct
    for name in FORMATS:
        shutil.rmtree("labels", ignore_errors=True)
        run(f"detect in {options} --format {name} -o {output_for(name)}")
        line = f"split {output_for(name)} --use-labels" + " --audio-dir in" * (name == "rttm")
        (cut, said), (pauses, _) = run(f"{line} -o {name}"), run(f"{line} --invert -o not-{name}")
        assert contents(cut) == contents(direct), name
        assert f"{len(direct)} label" in said and "used, 0 left out" in said
        covered = {}
        for row in cut + pauses:
            key = (row["source_filepath"], Path(row["audio_filepath"]).stem[:-5])
            count = covered.setdefault(key, np.zeros(shapes[key[0]][1], int))
            count[slice(*(round(16000 * time) for time in row["source_span"]))] += 1
        assert all((count == 1).all() for count in covered.values()), name
        if name in ("rttm", "nemo"):  # which have no line for what holds no speech
            absent = shapes.keys() - {path for path, _ in covered}
            assert name == "nemo" or all(path in said for path in absent)
        else:
            assert len(covered) == sum(own[0] if is_each else 1 for own in shapes.values()), name


def test_an_empty_label_file_takes_no_other_ones_audio(run):
    write(Path("au/a.wav")), write(Path("au/b.wav"), np.zeros(8000))
    run("detect au --format audacity -o labels")
    assert [row["id"] for row in run("split labels --use-labels -o x")[0]] == ["a_0001", "a_0002"]
    pauses, _ = run("split labels --use-labels --invert -o y")
    assert [Path(row["source_filepath"]).stem for row in pauses] == [*"aaab"]


@pytest.mark.parametrize("place", ["labels/trimmed", "labels"])
def test_the_recorded_source_wins_over_a_file_of_its_name(run, place):
    source = write(Path("au/a.wav")).absolute()
    run("detect au --format audacity -o labels")
    run(f"trim labels --use-labels -o {place}")
    for more in ("", "--audio-dir ."):
        found, _ = run(f"split labels --use-labels {more} -o x")
        assert {row["source_filepath"] for row in found} == {str(source)}
    assert read_manifest("labels", on_warning=str)[0].audio_filepath == source
    source.rename("a.bak")
    found, said = run("split labels --use-labels -o y", status=1)
    assert not found and "which is gone" in said
    assert run(f"split labels --use-labels --audio-dir {place} -o y")[0]


def test_labels_that_moved_with_their_audio_still_find_it(run):
    write(Path("old/a.wav"))
    run("detect old --format textgrid -o old")
    Path("old").rename("new")
    found, said = run("split new --use-labels -o x")
    assert len(found) == 2 and "warning" not in said


@pytest.mark.parametrize("inputs", ["one/a.txt two/a.txt", "one/a.txt m.jsonl", "both"])
def test_two_files_about_one_recording_both_count(run, inputs):
    write(Path("au/a.wav"), noise())
    put("one/a.txt", "0.5\t1\tx\n"), put("two/a.txt", "2\t2.5\ty\n")
    put("m.jsonl", '{"path": "a.wav", "segments": [[2, 2.5]], "speaker": "b"}')
    put("both/a.txt", "0.5\t1\tx\n"), put("both/a.srt", CUE.format(1, 2, "-->", 2, "y"))
    line = f"split {inputs} --use-labels --audio-dir au"
    found, said = run(f"{line} -o x")
    assert spans(found) == [(0.5, 1), (2, 2.5)] and "several files" in said
    assert spans(run(f"{line} --invert -o y")[0]) == [(0, 0.5), (1, 2), (2.5, 4)]


def test_a_folder_of_several_kinds_and_of_audio_without_labels(run):
    for name in "abcd":
        write(Path(f"set/{name}.wav"), noise())
    put("set/a.txt", "1\t2\tx\n"), put("set/b.srt", CUE.format(1, 1, "-->", 2, "Hello"))
    put("set/b.txt", "Hello\n"), put("set/README.txt", "Four recordings.\n")
    put("set/all.rttm", "SPEAKER c 1 0.5 1 <NA> <NA> anna <NA> <NA>\n")
    put("set/more.csv", "path,start,end\nd.wav,1,2\n")
    found, said = run("split set --use-labels -o set/x")
    assert sorted(row["id"] for row in found) == ["a_0001", "b_0001", "c_0001"]
    assert all(name in said for name in ("d.wav", "README.txt", "more.csv")) and "b.txt" not in said
    assert "3 labels used, 0 left out; 1 without labels" in said
    assert run("split set --use-labels -o set/x")[1].count("warning") == 3
    assert "d.wav" in run("evaluate set")[1]


def test_a_broken_label_file_costs_only_its_own_recording(run):
    write(Path("set/a.wav")), write(Path("set/b.wav"))
    put("set/a.txt", "1\t2\tx\0"), put("set/b.txt", "1\t2\tx\n")
    found, said = run("split set --use-labels -o x", status=1)
    assert [row["id"] for row in found] == ["b_0001"] and "a.txt: not a text file" in said


def test_an_rttm_is_about_the_audio_beside_it(run):
    for folder in ("set", "set/x"):
        write(Path(f"{folder}/a.wav"), noise())
    put("set/x/all.rttm", "SPEAKER a 1 0.5 1 <NA> <NA> anna <NA> <NA>\n")
    [row], _ = run("split set --use-labels -o x")
    assert row["source_filepath"].endswith("set/x/a.wav")


def test_rows_with_ids_of_their_own_share_their_recordings_pauses(run):
    write(Path("a.wav"), noise())
    put("m.csv", "id,path,start,end\nu1,a.wav,0.5,1\nu2,a.wav,2,3\n")
    assert [row["id"] for row in run("split m.csv --use-labels -o x")[0]] == ["u1_0001", "u2_0001"]
    assert spans(run("split m.csv --use-labels --invert -o y")[0]) == [(0, 0.5), (1, 2), (3, 4)]
    assert spans(run("split m.csv --use-labels --max-chunk 9 -o z")[0]) == [(0.5, 3)]
    assert [entry.segments for entry in read_manifest("m.csv")] == [[(0.5, 1), (2, 3)]]


@pytest.mark.parametrize("name", FORMATS)
def test_labels_remember_their_track(run, name):
    write_tracks("in/a.mka", [0 * speech()[None], speech()[None]])
    run(f"detect in --track 1 --format {name} -o {output_for(name)}")
    [entry] = read_manifest(output_for(name), audio_dir="in")
    assert read_trial(entry).audio.any()
    line = f"trim {output_for(name)} --use-labels --audio-dir in"
    for more, has_sound in [("", True), ("--track 0", False)]:
        [row], _ = run(f"{line} {more} -o x.wav")
        assert soundfile.read(row["audio_filepath"])[0].any() == has_sound
    run(f"detect in --format {name} --threshold 0.4 -o {output_for(name)}")
    if name not in ("rttm", "nemo"):
        assert read_manifest(output_for(name))[0].track is None


MARKED = {
    "a.lab": "0 1 S\n1 2 V\n2 3 S\n3 3.99 V\n",
    "a.csv": "path,start,end,label\na.wav,0,1,S\na.wav,1,2,V\na.wav,2,3,S\na.wav,3,3.99,V\n",
    "a.jsonl": '{"path": "a.wav", "segments": [[0,1,"S"], [1,2,"V"], [2,3,"S"], [3,3.99,"V"]]}',
    "a.rttm": "".join(
        f"SPEAKER a 1 {n} {0.99 if n == 3 else 1} <NA> <NA> {'SV'[n % 2]} <NA> <NA>\n"
        for n in range(4)
    ),
    "a.TextGrid": '"ooTextFile" "TextGrid" 0 4 <exists> 1 "IntervalTier" "x" 0 4 4 '
    '0 1 "S" 1 2 "V" 2 3 "S" 3 3.99 "V"',
}


@pytest.mark.parametrize("name", MARKED)
def test_labelled_pauses_are_noticed_and_can_be_left_out(run, name):
    write(Path("a.wav"), noise()), put(name, MARKED[name])
    assert "--speech-label" in run(f"split {name} --use-labels -o x")[1]
    found, said = run(f"split {name} --use-labels --speech-label V -o y")
    assert spans(found) == [(1, 2), (3, 3.99)] and not any("text" in row for row in found)
    assert '2 labels used, 2 left out (not speech: "S")' in said and "warning" not in said
    _, said = run(f"split {name} --use-labels --speech-label X -o z", status=2)
    assert 'they read "S", "V"' in said and not Path("z").exists()


def test_every_reader_of_labels_takes_the_speech_label(run):
    write(Path("a.wav"), noise()), put("a.lab", MARKED["a.lab"])
    put("found/a.txt", "1\t2\tspeech\n3\t3.99\tspeech\n")
    for more, recall in [("", 0.5), ("--speech-label V", 1)]:
        out, said = run(f"evaluate a.lab --labels found --json {more}")
        assert json.loads(out)["results"][0]["recall"] == pytest.approx(recall, abs=0.01)
        assert ("--speech-label" in said) == (not more)
    assert spans(run("trim a.lab --use-labels --speech-label V -o x")[0]) == [(1, 3.99)]
    assert "--speech-label" in run("plot a.wav --labels a.lab -o a.svg")[1]
    assert "2 labels used" in run("plot a.wav --labels a.lab --speech-label V -o a.svg")[1]
    [result] = evaluate({"x": lambda *_: [(1, 2), (3, 3.99)]}, "a.lab", speech_label="V")
    assert result.scores.summary()["recall"] == 1
    with pytest.warns(UserWarning, match="--speech-label"):
        list(detect_files("a.lab", use_labels=True))
    [found] = detect_files("a.lab", use_labels=True, speech_label=["V"])
    assert [segment[:2] for segment in found.segments] == [(1, 2), (3, 3.99)]
    assert "needs --use-labels" in run("split a.lab --speech-label V -o y", status=2)[1]


def test_training_takes_the_speech_label(run):
    write(Path("a.wav"), noise()), put("a.lab", MARKED["a.lab"])
    line = "train a.lab --detector discrete-hmm --epochs 1 -o a.safetensors"
    assert "no label reads" in run(f"{line} --speech-label X", status=2)[1]


def test_words_that_stop_short_of_the_end_are_no_tiling(run):
    write(Path("a.wav"), noise()), put("a.txt", "0\t1\thello\n1\t2\tworld\n")
    assert "warning" not in run("split a.txt --use-labels -o x")[1]


@pytest.mark.parametrize("arrow", ["->", "—>", "-- >", "→"])
def test_a_cue_with_a_mistyped_arrow_counts(run, arrow):
    write(Path("a.wav"), noise())
    put("a.srt", CUE.format(1, 1, arrow, 1, "At 10:30 -> home") + CUE.format(2, 2, "-->", 2, "x"))
    found, _ = run("split a.srt --use-labels -o x")
    assert spans(found) == [(1, 1.5), (2, 2.5)] and found[0]["text"] == "At 10:30 -> home"


@pytest.mark.parametrize(
    ("name", "text", "status", "message"),
    [
        ("a.srt", CUE.format(1, 1, "to", 1, "x"), 1, "line 2: expected a start"),
        ("a.srt", "1\nO0:00:01,000 --> 00:00:01,500\nx\n\n", 1, "line 2: 'O0:00:01,000'"),
        ("a.txt", "O.5\tl.2\tx\n", 1, "line 1: 'O.5' is not a time"),
        ("a.txt", "n/a\tn/a\tx\n", 0, "a.txt, line 1"),
        ("a.txt", "1\t1\tx\n", 0, "a.txt at 1 s"),
        ("a.txt", "1\t1.5\t[noise]\n", 0, '"[noise]"'),
        ("a.txt", "7\t8\tx\n", 0, "none of its audio (1)"),
    ],
)
def test_a_label_that_is_not_used_is_named_and_counted(run, name, text, status, message):
    write(Path("a.wav"), noise())
    put(name, text + (CUE.format(2, 2, "-->", 2, "y") if name == "a.srt" else "2\t2.5\ty\n"))
    found, said = run(f"split {name} --use-labels -o x", status=status)
    assert spans(found) == [(2, 2.5)] and message in said and "1 label used, 1 left out" in said


def test_a_tables_label_without_times_is_named(run):
    write(Path("a.wav"), noise())
    put("m.csv", "path,start,end,text\na.wav,n/a,n/a,Hello\na.wav,1,2,there\n")
    said = run("split m.csv --use-labels -o x")[1]
    assert "m.csv, line 2" in said and "1 label used, 1 left out" in said


def test_labels_with_a_record_of_an_earlier_release_find_their_audio(run):
    source = write(Path("au/a.wav")).absolute()
    put("labels/a.txt", "1\t2\tspeech\n"), write(Path("labels/cut/a.wav"))
    put("labels/.torchepd-labels", json.dumps(["a.txt", "0" * 32, str(source)]) + "\n")
    assert run("split labels --use-labels -o x")[0][0]["source_filepath"] == str(source)
    source.unlink()
    assert "taken by its name" in run("split labels --use-labels -o x")[1]


def test_subtitles_and_other_labels_are_not_joined_where_the_clocks_differ(run):
    Path("a.mkv").write_bytes(media("mkv", video=True, start=4.0))
    put("a.txt", "1\t2\tx\n"), put("a.srt", CUE.format(1, 7, "-->", 7, "y"))
    assert "name --clock" in run("split . --use-labels -o x", status=1)[1]
    assert len(run("split . --use-labels --clock samples -o x")[0]) == 2


@pytest.mark.parametrize("text", ["Silence!", "Noise?", "No speech.", '"Silence!" he said'])
def test_a_transcript_is_speech_whatever_it_says(run, text):
    write(Path("a.wav"), noise()), put("a.txt", f"1\t2\t{text}\n")
    assert [row["text"] for row in run("split a.txt --use-labels -o x")[0]] == [text]


@pytest.mark.parametrize("name", ["film.en", "film.pt-BR.forced", "film.wav"])
def test_subtitles_with_a_language_find_their_film(run, name):
    write(Path("film.wav"), noise()), put(f"{name}.srt", CUE.format(1, 1, "-->", 1, "x"))
    assert spans(run(f"split {name}.srt --use-labels -o x")[0]) == [(1, 1.5)]
    put("film.part2.srt", CUE.format(1, 1, "-->", 1, "x"))
    run("split film.part2.srt --use-labels -o y", status=1)


def test_kaldis_minus_one_is_the_recordings_end(run):
    write(Path("a.wav"), noise()), put("k/wav.scp", "a a.wav\n"), put("k/segments", "u a 1 -1\n")
    found, said = run("split k --use-labels -o x")
    assert spans(found) == read_manifest("k")[0].segments == [(1, 4)] and "warning" not in said


def test_a_rerun_over_fewer_labels_names_the_stale_clips(run):
    for name in "ab":
        write(Path(f"set/{name}.wav"), noise()), put(f"set/{name}.txt", "1\t2\tx\n2\t3\ty\n")
    for _ in range(2):
        assert "stale" not in run("split set --use-labels -o x")[1]
    put("set/a.txt", "1\t2\tx\n"), Path("set/b.txt").unlink()
    said = run("split set --use-labels -o x -q")[1]
    assert all(name in said for name in ("a_0002.wav", "b_0001.wav")) and "a_0001" not in said
    assert len(list(Path("x").iterdir())) == 4


def test_a_rerun_of_a_detector_names_only_its_own_recordings_stale_clips(run):
    write(Path("a.wav")), write(Path("b.wav"))
    assert "stale" not in run("split a.wav -o x")[1] + run("split b.wav -o x")[1]
    said = run("split a.wav --min-silence 9 -o x")[1]
    assert "a_0002.wav" in said and "b_000" not in said
    assert "stale" not in run("trim a.wav -o b.flac")[1]
