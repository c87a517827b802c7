"""What `detect` takes beside paths and arrays: bytes, file objects and values of `datasets`."""

import gzip
import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

import torchepd
from tests.io.media import SAMPLE, media, sample, written

EXAMPLE = Path(__file__).parents[1] / "examples" / "dataset_map.py"


def detect(audio, *rate, **options):
    return torchepd.detect(audio, *rate, detector="energy", **options)


class Pipe:
    """Cannot seek, and gives less than is asked for."""

    def __init__(self, data):
        self._data = io.BytesIO(data)

    def read(self, count):
        return self._data.read(min(count, 1000))


class Failing(io.BytesIO):
    name = "remote.bin"

    def read(self, count):
        if self.tell() + count > 12_000:
            raise ConnectionResetError(104, "Connection reset")
        return super().read(count)


@pytest.mark.parametrize("kind", ["wav", "flac", "mp4", "opus", "mp3"])
def test_a_file_gives_the_same_in_every_form(tmp_path, kind):
    data = written("WAV") if kind == "wav" else media(kind)
    (path := tmp_path / "a.raw").write_bytes(data)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", data)
    (just_written := io.BytesIO()).write(data)
    expected = detect(path)
    with (
        path.open("rb") as file,
        path.open("rb", 0) as raw,
        zipfile.ZipFile(archive.filename) as zip,
        gzip.open(io.BytesIO(gzip.compress(data))) as unzipped,
    ):
        files = [file, raw, just_written, zip.open("a"), unzipped]
        values = [{"bytes": data, "path": "a.wav"}, {"bytes": None, "path": str(path)}]
        for form in [data, bytearray(data), memoryview(data), Pipe(data), *files, *values]:
            assert detect(form) == expected != []
        assert not any(each.closed for each in files)


def test_a_real_pipe():
    copy = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"
    with subprocess.Popen([sys.executable, "-c", copy, SAMPLE], stdout=subprocess.PIPE) as writer:
        assert detect(writer.stdout) == detect(SAMPLE)


@pytest.mark.parametrize(("suffix", "subtype"), [(".vox", "VOX_ADPCM"), (".GSM", "GSM610")])
def test_the_name_tells_a_format_without_header(tmp_path, suffix, subtype):
    (path := tmp_path / f"a{suffix}").write_bytes(data := written("RAW", subtype, rate=8000))
    assert detect({"bytes": data, "path": path.name}) == detect(path) != []


@pytest.mark.parametrize("kind", ["flac", "mp3", "opus", "mkv"])
def test_a_failed_read_is_not_taken_for_the_end(kind, capfd):
    with pytest.raises(OSError, match=r"remote\.bin: could not be read: Connection reset"):
        detect(Failing(media(kind)))
    assert capfd.readouterr().err == ""


def test_decoded_values_of_datasets():
    voice, expected = sample(), detect(sample(), 16000)
    for array, rate in [
        (voice.astype(np.float64), 16000),
        (voice.tolist(), 16000),
        (torch.tensor(voice), torch.tensor(16000)),
        (np.stack([voice, -voice]), np.int64(16000)),
    ]:
        assert detect({"array": array, "sampling_rate": rate, "path": "gone.wav"}) == expected
    decoded = SimpleNamespace(data=torch.tensor(np.stack([voice, -voice])), sample_rate=16000)
    decoder = SimpleNamespace(get_all_samples=lambda: decoded)
    assert detect(decoder) == expected
    with pytest.raises(ValueError, match="decode=False"):
        detect(decoder, clock="player")


class Decoder:
    """What `detect` uses of torchcodec's `AudioDecoder`, which `datasets` hands out."""

    def __init__(self, data):
        self.data, self.metadata = data, SimpleNamespace(path="a.wav")

    def get_all_samples(self):
        try:
            samples, rate = soundfile.read(io.BytesIO(self.data), dtype="float32", always_2d=True)
        except soundfile.LibsndfileError:
            raise RuntimeError("Could not open input") from None
        return SimpleNamespace(data=torch.from_numpy(samples.T), sample_rate=rate)


def test_the_decoder_object_of_datasets():
    data = written("WAV", "FLOAT", np.outer([1, 0.5], sample(44100)), 44100)
    found = detect(Decoder(data))
    assert len(found) == 3
    np.testing.assert_allclose(found, detect(data), atol=1e-4)
    with pytest.raises(ValueError, match="is at 44100 Hz"):
        detect(Decoder(data), 16000)
    with pytest.raises(ValueError, match=r"^a\.wav: Could not open input$"):
        detect(Decoder(b"no audio"))


def test_torchcodecs_own_decoder(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    pytest.importorskip("torchcodec")
    audio = pytest.importorskip("datasets").Audio()
    value = audio.decode_example({"bytes": SAMPLE.read_bytes(), "path": None})
    assert detect(value) == detect(SAMPLE)


@pytest.mark.parametrize(
    ("audio", "options", "message"),
    [
        (b"", {}, "<bytes>: the file is empty"),
        (bytes(32000), {}, "<bytes>: not readable as audio"),
        ({"bytes": b"text" * 99, "path": "a.mp3"}, {}, r"a\.mp3: not readable"),
        ({"bytes": None, "path": None}, {}, 'no "array", "bytes" or "path"'),
        ({"array": np.zeros(9)}, {}, "sample_rate"),
        ({"array": np.zeros(9), "sampling_rate": 8000}, {"sample_rate": 16000}, "is at 8000 Hz"),
        (io.StringIO("text"), {}, 'open it with "rb"'),
        ([0.0], {}, "not list"),
        (SAMPLE, {"clock": "wall"}, "clock must be"),
        (SAMPLE, {"track": 1}, "has no audio track 1: it has 1"),
        (SAMPLE, {"track": "1"}, "track must be"),
        (np.zeros(9), {"sample_rate": 8000, "track": 1}, "no track 1"),
    ],
)
def test_mistakes_get_a_clear_error(audio, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        detect(audio, **options)


def test_the_example_maps_over_parquet(tmp_path):
    pytest.importorskip("datasets")
    import pyarrow as pa
    from pyarrow import parquet

    clips = [written("FLAC", audio=np.zeros(8000)), SAMPLE.read_bytes(), media("mp3")]
    column = [{"bytes": data, "path": None} for data in clips]
    kind = pa.struct({"bytes": pa.binary(), "path": pa.string()})
    parquet.write_table(pa.table({"audio": pa.array(column, kind)}), tmp_path / "in.parquet")
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HOME": str(tmp_path)}
    files = [tmp_path / "in.parquet", tmp_path / "out.parquet"]
    subprocess.run([sys.executable, EXAMPLE, *files], env=os.environ | offline, check=True)
    rows = parquet.read_table(files[1]).to_pylist()
    assert [row["audio"]["bytes"] for row in rows] == clips
    for row, data in zip(rows, clips, strict=True):
        found = [torchepd.Segment(**segment)[:2] for segment in row["speech"]]
        assert found == [segment[:2] for segment in torchepd.detect(data)]
    assert rows[1]["speech"]
