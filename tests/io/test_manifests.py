import gzip
import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.archived import pack
from torchepd.io import archives, names
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.times import to_seconds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the samples hold unused labels
SPANS = [(0.5, 1.25), (2.0, 3.5)]
CSV = "id,audio_filepath,start,end\né,é.wav,0.5,1.25\né,é.wav,2,3.5\n"
SAMPLES = {
    "m.jsonl": '{"id": "é", "audio_filepath": "é.wav", "segments": [[0.5, 1.25], [2, 3.5]]}\n',
    "m.json": '{"audio_filepath": "é.wav", "offset": 0.5, "duration": 0.75}\n'
    '{"audio_filepath": "é.wav", "offset": 1.25, "duration": 0.75, "label": "background"}\n'
    '{"audio_filepath": "é.wav", "offset": 2, "duration": 1.5, "text": "two"}\n',
    "m.csv": CSV,
    "m.rttm": "SPEAKER é 1 2 1 <NA> <NA> a <NA> <NA>\nSPEAKER é 1 0.5 0.75 <NA> <NA> a <NA> <NA>\n"
    "SPEAKER é 1 2.5 1 <NA> <NA> b <NA> <NA>\n",
    "é.txt": "0,5\t1,25\tone word\n\\\t100\t900\n1,25\t2\tsil\n2\t3,5\t\n",
    "é.srt": "1\n00:00:00,500 --> 00:00:01,250\nOne --> two\n\n2\n0:00:02,0 --> 0:00:03,5\n3\n",
    "é.vtt": "WEBVTT\n\n00:00.500 --> 00:01.250 align:start\nOne\n\n00:02.000 --> 00:03.500\nTwo\n",
    "é.TextGrid": 'File type = "ooTextFile"\nObject class = "TextGrid"\n0\n4\n<exists>\n2\n'
    '"TextTier"\n"bell"\n0\n4\n1\n0.1\n"ding"\n"IntervalTier"\n"words"\n0\n4\n4\n'
    '0.5\n1\n"say ""1"""\n1\n1.25\n"7"\n1.25\n2\n""\n2\n3.5\n"two\nlines"\n',
}
SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_manifest(folder / name)


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_however_it_was_saved(tmp_path, name, saved):
    (entry,) = read(tmp_path, name, SAVED_AS[saved](SAMPLES[name]))
    assert (entry.id, entry.audio_filepath, entry.segments) == ("é", tmp_path / "é.wav", SPANS)


@pytest.mark.parametrize(
    "text",
    [
        "ID;Audio_FilePath;Start;End\né;é.wav;0,5;1,25\n;;;\né;é.wav;2;3,5\n",
        "Labels, second try\n\n" + CSV,
        "sep=,\n" + CSV + CSV,
        "File name\tOnset (s)\tOffset (s)\né.wav\t0:00.5\t0:01.25\né.wav\t2\t3.5\n",
        'path, start, duration\né.wav, "0,5", "0,75"\né.wav, 2, "1,5"\n',
        "wav,start_ms,end_ms,label\né.wav,500,1250,speech\né.wav,0,500,noise\né.wav,2000,3500,x\n",
        'audio,segments\né.wav,"[[0.5, 1.25], [2, 3.5]]"\n',
    ],
)
def test_tables_as_people_make_them(tmp_path, text):
    (entry,) = read(tmp_path, "m.csv", text)
    assert (entry.id, entry.audio_filepath, entry.segments) == ("é", tmp_path / "é.wav", SPANS)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.csv", CSV.encode("cp1252"), "line 2: not UTF-8"),
        ("m.csv", "path,start,end\na.wav,0,5,1,25\n", "line 2: has more cells"),
        ("m.csv", 'path,start,end\na.wav,0.5,"1,250"\n', "line 2: 1,250 is ambiguous"),
        ("m.csv", "path,start,end\na.wav,2,1\n", "line 2: .*before its start"),
        ("m.csv", "path,start,end\na.wav,2,\n", "line 2: .*both"),
        ("m.csv", "path,start,until\na.wav,1,2\n", "an end or a duration"),
        ("m.csv", "a,b\n1,2\n", "no header"),
        ("m.jsonl", '{"audio_filepath": "a.wav"}\n{"audio_', "line 2: not valid JSON"),
        ("m.jsonl", '{"id": "a"}', "line 1: has no .audio_filepath"),
        ("m.jsonl", '{"audio_filepath": "a.wav", "segments": [[0, NaN]]}', "nan is not a time"),
        ("m.jsonl", '{"audio_filepath": "a", "duration": 2, "segments": [[0, 900]]}', "past"),
        ("m.rttm", "SPEAKER a 1 x 1\n", "line 1: 'x' is not a time"),
        ("m.TextGrid", SAMPLES["é.TextGrid"][:-20], "ends early"),
        ("wav.scp", "a sox a.flac -t wav - |\n", "line 1: .*never run"),
        ("m.txt", "n/a\t1\tspeech\n2\t3\tspeech\n", "line 1: 'n/a' is not a time"),
        ("m.csv", "path,start,end\n", "lists no recordings"),
        ("m.txt", "Dear reader,\n", "not audio, a manifest"),
        ("m.txt", bytes(range(256)), "not a text file"),
    ],
)
def test_what_cannot_be_read_names_the_file_and_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(tmp_path, name, content)


@pytest.mark.parametrize(
    "text",
    [
        '"0.5"\t"1.25"\n"\\"\t"1"\t"9"\n"2"\t"3.5"',
        "0.5\t1.25\ta\tx\n1\t2\tsil\tx\n2\t3.5\tb\tx",
        "start;end\n0,5;1,25;a\n2;3,5;b",
        "0.5,1.25,a b\n2,3.5,c",
    ],
)
def test_audacity_labels_that_went_through_a_spreadsheet(tmp_path, text):
    assert read(tmp_path, "a.txt", text)[0].segments == SPANS


def test_unlabelled_differs_from_silent_and_other_fields_are_kept(tmp_path):
    lines = [
        {"audio_filepath": "x/a.wav", "text": "hi"},
        {"audio_filepath": "y/a.wav", "segments": []},
    ]
    first, second = read(tmp_path, "m.jsonl", "\n".join(map(json.dumps, lines)))
    assert (first.id, first.segments, first.extra) == ("x/a", None, {"text": "hi"})
    assert (second.id, second.segments) == ("y/a", [])


def test_labels_find_their_audio_by_name(tmp_path):
    (tmp_path / "audio/deep").mkdir(parents=True)
    (audio := tmp_path / "audio/deep/é.FLAC").touch()
    (tmp_path / "labels").mkdir()
    (tmp_path / "labels/é.txt").write_text(SAMPLES["é.txt"])
    (entry,) = read_manifest(tmp_path / "labels", audio_dir=tmp_path / "audio")
    assert (entry.audio_filepath, entry.segments) == (audio, SPANS)


def test_lhotse_recordings_with_supervisions_and_cuts_of_them(tmp_path):
    import lhotse

    source = lhotse.AudioSource("file", [0], str(tmp_path / "a.wav"))
    recordings = lhotse.RecordingSet([lhotse.Recording("r", [source], 8000, 32000, 4.0)])
    turns = [lhotse.SupervisionSegment(f"s{a}", "r", a, b - a) for a, b in SPANS]
    supervisions = lhotse.SupervisionSet(turns)
    recordings.to_file(tmp_path / "x_recordings.jsonl.gz")
    supervisions.to_file(tmp_path / "x_supervisions.jsonl.gz")
    cuts = lhotse.CutSet.from_manifests(recordings, supervisions).cut_into_windows(1.0)
    cuts.to_file(tmp_path / "cuts.jsonl")
    for name in ("x_recordings.jsonl.gz", "x_supervisions.jsonl.gz", "cuts.jsonl"):
        (entry,) = read_manifest(tmp_path / name)
        assert (entry.id, entry.audio_filepath.name, entry.segments) == ("r", "a.wav", SPANS)


def test_times():
    spellings = [
        "1234.5",
        "1234,5",
        "1,234.5",
        "1.234,5",
        "1 234,5",
        "20:34.5",
        "1.2345e3",
        "1234.5 s",
    ]
    assert {to_seconds(text) for text in spellings} == {1234.5}


@given(st.lists(st.text(st.sampled_from("aA-2./\\ \n\0:\udcff"), max_size=6), max_size=12))
def test_ids_become_safe_and_unique(ids):
    files = names.made_unique([names.inside_folder(name) for name in ids], str.casefold)
    assert len({name.casefold() for name in files}) == len(ids)
    assert all(part not in ("", ".", "..") for name in files for part in name.split("/"))
    assert all(len(names.one_word(name).encode().split()) == 1 for name in ids)


@pytest.mark.parametrize(("written", "stored"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_accents_are_found_in_either_form(tmp_path, written, stored):
    def spelled(text):
        return unicodedata.normalize(written, text)

    folder = tmp_path / unicodedata.normalize(stored, "Zoë") / spelled("한글")
    folder.mkdir(parents=True)
    (audio := folder / unicodedata.normalize(stored, "é.wav")).touch()
    for name, text in SAMPLES.items():
        manifest = tmp_path / spelled(name)
        manifest.write_text(spelled(text.replace("é.wav", "Zoë/한글/é.wav")))
        [entry] = read_manifest(manifest)
        assert entry.audio_filepath.samefile(audio), name

    pack(folder / "a.tar", [(audio.name, b"x")])
    (tmp_path / "list.txt").write_text(spelled("Zoë/한글/a.tar/é.wav"))
    [entry] = read_manifest(tmp_path / "list.txt")
    assert archives.member_at(entry.audio_filepath).name == audio.name

    (twin := folder / spelled("é.wav")).touch()
    for name in ("m.csv", "m.rttm"):
        assert read_manifest(tmp_path / name)[0].audio_filepath.samefile(twin)
