"""What the page says, read back by an HTML parser."""

import base64
import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from bs4 import BeautifulSoup
from PIL import Image

from tests.archived import pack
from tests.cutting import output_for
from tests.helpers import traced_memory
from tests.recordings import rows, speech, torchepd, write
from torchepd.cli import main
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.writers import FORMATS
from torchepd.report import survey, write_report
from torchepd.report.media import media_of
from torchepd.report.rows import Manifest


def page_of(manifest, **options):
    output, said = Path(manifest).parent / "report.html", []
    write_report(manifest, output, on_warning=said.append, **options)
    page = BeautifulSoup(output.read_bytes(), "html.parser")
    page.said = said
    return page


def totals(page):
    return {own.dt.text: [dd.text for dd in own("dd")] for own in page.select(".totals > div")}


def chart(page, title):
    [table] = (own for own in page("table") if own.b.text == title)
    return {row.th.text: row("td")[-1].text for row in table("tr")}


def names(page, section):
    return [title.text for title in page.select(f"#{section} h3")]


def payload(url):
    return io.BytesIO(base64.b64decode(url.partition(",")[2]))


def test_the_totals_and_distributions_count_every_row(manifest):
    long = {"audio_filepath": "gone.wav", "duration": 3600, "segments": [[0, 900], [1000, 1900]]}
    lines = [long | {"id": n // 2, "quality": {"snr": 12}} for n in range(1500)]
    silent = {"audio_filepath": "hush.wav", "duration": 1.0, "segments": []}
    page = page_of(manifest([*lines, silent | {"quality": {"snr": None}}, {"quality": {}}]))
    assert totals(page) == {
        "Audio in": ["1,500 h", "1,502 recordings"],
        "Kept": ["750 h", "50%, as speech"],
        "No speech": ["1", "of 1,502 recordings"],
    }
    snr = {name: count for name, count in chart(page, "SNR").items() if count != "0"}
    assert snr == {"10 to 15 dB": "1,500", "30 to 40 dB": "1", "unknown": "1"}
    assert chart(page, "Share of speech")["40 to 60%"] == "1,500"
    assert chart(page, "Length")["30 min to 1 h"] == "1,500"
    assert page.summary.text == "1,500 rows had no audio to be found" and len(page.said) == 1
    assert "gone.wav: no such file" in page.select_one("#snr .missing").text


def test_each_group_has_its_worst_rows_and_no_row_comes_twice(manifest):
    lines = [{"quality": {}} for _ in range(300)]
    for rank in range(8):
        lines[10 + rank] = {"quality": {"doubt": 0.9 - rank / 10}}
        lines[107 - rank] = {"quality": {"snr": rank}}
    lines[200] = {"quality": {"clipped": 0.2, "doubt": 0.75}}
    lines[201] = {"quality": {"bandwidth": 4000}}
    for name in ("hush", "hiss"):
        lines.append({"id": name, "audio_filepath": f"{name}.wav", "duration": 1, "segments": []})
    page = page_of(manifest(lines))
    assert names(page, "doubt") == [f"row{n}" for n in range(10, 16)]
    assert names(page, "snr") == [f"row{n}" for n in range(107, 101, -1)]
    others = [names(page, key) for key in ("clipped", "bandwidth", "loud")]
    assert others == [["row200"], ["row201"], ["hiss"]]
    assert len({title.text for title in page("h3")}) == len(page("audio")) == 21


def test_an_excerpt_plays_and_marks_the_right_seconds_of_the_right_channel(manifest, tmp_path):
    audio = np.zeros((2, 16000 * 40))
    audio[1, 16000 * 21 : 16000 * 24] = 0.5 * np.sin(np.arange(48000) * 2 * np.pi * 3000 / 16000)
    write(tmp_path / "long.flac", audio)
    row = {"audio_filepath": "long.flac", "duration": 40, "segments": [[21, 24]], "channel": 1}
    page = page_of(manifest([row]))
    assert page.select_one(".times").text.split() == ["0:20.00", "0:35.00", "of", "0:40.00"]
    assert page.select_one(".segment")["style"] == "left: 6.67%; width: 20.00%"
    sound, rate = soundfile.read(payload(page.audio["src"]))
    assert np.flatnonzero(abs(sound) > 0.25)[[0, -1]] / rate == pytest.approx([1, 4], abs=0.06)
    ink = np.array(Image.open(payload(page.img["src"])).convert("RGBA"))[:, :, 3]
    assert 1 - ink[:, 100].argmax() / len(ink) == pytest.approx(3000 / 12000, abs=0.02)
    assert ink[:, 170:].max() == 0


def test_the_fullest_page_is_under_ten_megabytes():
    noise = np.random.default_rng(0).normal(0, 0.2, 15 * 24000).astype(np.float32)
    most_cards, most_markup = 6 * 9, 15_000
    assert most_cards * (sum(map(len, media_of(noise, 24000))) + most_markup) < 10**7


def test_memory_does_not_grow_with_the_rows(manifest, monkeypatch):
    monkeypatch.setattr(survey, "LOOKED_AT", 50)
    monkeypatch.setattr("torchepd.io.labels.text_files._BLOCK", 2**14)
    peaks = []
    for count in (1500, 6000):
        lines = ({"audio_filepath": f"{n}.wav", "quality": {"snr": -n}} for n in range(count))
        own = Manifest(manifest(lines), print)
        with traced_memory() as memory:
            assert survey.Survey(own).recordings == count
        peaks.append(memory.peak)
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_totals(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path("labels/a.wav")), write(Path("labels/b.ogg"), speech(1))
    for form, output in [("jsonl", "own.jsonl"), (name, output_for(name))]:
        assert torchepd("detect", "labels", "--workers", 0, "--format", form, "-o", output) == 0
    page, own = page_of(output), totals(page_of("own.jsonl"))
    assert (totals(page), page.said, len(page("audio"))) == (own, [], 2)


def test_a_set_of_clips_shows_its_whole_run(manifest, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(Path("noisy.wav"), speech()[:48000] + np.random.default_rng(0).normal(0, 0.015, 48000))

    def split(*words):
        inputs = ["talk.wav", "noisy.wav", "hiss.wav", "hush.wav"]
        torchepd("split", *inputs, "-o", "set", "--workers", 0, *words, detector="hybrid")
        Path("set.jsonl").write_text(out := capsys.readouterr().out)
        return rows(out)

    kept = split("--min-snr", 20)
    page, count = page_of("set.jsonl", to_correct="worst.jsonl"), len(kept)
    found = totals(page)
    assert (found["Audio in"], found["No speech"][0]) == (["8 s", "4 recordings"], "2")
    assert found["Kept"][0] == f"{sum(row['duration'] for row in kept):.3g} s"
    assert found["Left out"][1] == f"{len(names(page, 'left-out'))} for SNR"
    assert names(page, "loud") == ["hiss"] and len(page.select(".segment")) > count > 0
    entries = {Path(own.audio_filepath).stem: own for own in read_manifest("worst.jsonl")}
    assert set(entries) == {"noisy", "hiss", *(row["id"] for row in kept)}
    assert entries["hiss"].segments == [] and len(entries["noisy"].segments) == 2

    split()
    found = totals(page_of("set.jsonl"))
    assert found["Audio in"] == ["6 s", "2 recordings that gave clips"] and "Left out" not in found


def test_the_recordings_to_correct_keep_their_labels_and_are_never_replaced(manifest, tmp_path):
    path = manifest([{"speaker": "Ann", "quality": {}}, {"audio_filepath": "gone.wav"}])
    words = ["report", path, "-o", tmp_path / "a.html", "--to-correct", tmp_path / "worst.jsonl"]
    assert main(list(map(str, words))) == 0
    row = {"id": "row0", "audio_filepath": str(tmp_path / "talk.wav"), "duration": 3.0}
    row |= {"segments": [[0.75, 1.5]], "speaker": "Ann"}
    assert rows(words[-1].read_text()) == [row]
    assert main(list(map(str, words))) == 2


def test_archives_are_opened_and_urls_only_if_allowed(manifest, tmp_path, web):
    pack(tmp_path / "a.tar", [("b.wav", data := (tmp_path / "talk.wav").read_bytes())])
    (web.root / "c.wav").write_bytes(data)
    url = f"{web.url}/c.wav?token=secret"
    path = manifest([{"audio_filepath": "a.tar/b.wav"}, {"audio_filepath": url}])
    for allowed in (False, True):
        page = page_of(path, allow_urls=allowed)
        assert len(page("audio")) == 1 + allowed and "secret" not in page.text


def test_odd_rows_and_damaged_audio_are_noted(manifest, tmp_path):
    (tmp_path / "broken.wav").write_bytes(b"RIFF")
    write(tmp_path / "nan.wav", np.full(800, np.nan), subtype="FLOAT")
    write(tmp_path / "tiny.wav", np.ones(1) / 2)
    odd = {"snr": "low", "level": float("nan"), "doubt": [1], "other": 3}
    lines = [{"audio_filepath": f"{name}.wav"} for name in ("broken", "nan", "tiny")]
    lines += [{"quality": odd, "id": "\ud800", "text": "x" * 10**6}, {"segments": [[2, 1]]}]
    path = manifest([*lines, {"segments": [[90, 91]], "duration": None, "channel": 5}])
    path.write_text(path.read_text() + "{not json\n")
    page = page_of(path)
    assert page.summary.text == "2 rows could not be read, and count nowhere"
    assert (len(page.select(".missing")), len(page("audio"))) == (3, 2)
    assert chart(page, "SNR") == {"unknown": "1"} and len(page.text) < 20_000


@pytest.mark.parametrize(
    ("content", "output", "cause"),
    [
        ("", "a.html", "lists no recordings"),
        ("{}", "a.html", "line 1"),
        (json.dumps({"audio_filepath": "a.wav"}), "rows.jsonl", "named like an input"),
        (json.dumps({"audio_filepath": "a.wav"}), "a.wav", "named like an input"),
    ],
)
def test_wrong_usage_writes_nothing(content, output, cause, tmp_path, capsys):
    (path := tmp_path / "rows.jsonl").write_text(content)
    assert main(["report", str(path), "-o", str(tmp_path / output)]) == 2
    assert cause in capsys.readouterr().err
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], content)
