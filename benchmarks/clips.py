"""Data sets for the benchmarks, all made of the example's speech. Importing it loads no torch."""

import argparse
import io
import itertools
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
SAMPLE = Path(__file__).parents[1] / "examples" / "sample.wav"
SHORTEST, LONGEST = 2.0, 14.0  # seconds
TITLES = {"wav": "16 kHz WAV", "mix": "Mixed formats"}


def add_keep(parser: argparse.ArgumentParser) -> None:
    """Add the option that `store` takes."""
    parser.add_argument("--keep", type=Path, help="a folder that keeps the audio for the next run")


@contextmanager
def store(keep: Path | None) -> Iterator[Callable[..., Path]]:
    """A function that takes a name, a writer and its arguments, and writes only what is missing."""
    with tempfile.TemporaryDirectory() as scratch:

        def stored(name: str, write: Callable[..., None], *arguments: object) -> Path:
            if not (path := (keep or Path(scratch)) / name).exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                write(path, *arguments)
            return path

        yield stored


def data_set(stored: Callable[..., Path], name: str, hours: float) -> Path:
    """The folder of one of `TITLES`."""
    if name == "mix":
        return stored(f"mix-{hours:g}", write_mix, hours)
    return stored(f"wav-{hours:g}", write_clips, usual_lengths(hours))


def looped_sample(seconds: float) -> np.ndarray:
    """The example's speech, again and again, as 16-bit PCM."""
    return np.resize(soundfile.read(SAMPLE, dtype="int16")[0], round(seconds * RATE))


def usual_lengths(hours: float) -> np.ndarray:
    """Seconds, evenly spread and shuffled."""
    count = round(hours * 3600 / ((SHORTEST + LONGEST) / 2))
    return np.random.default_rng(0).permutation(np.linspace(SHORTEST, LONGEST, count))


def write_clips(folder: Path, lengths: np.ndarray, suffix: str = "wav") -> None:
    """A 16 kHz mono file for each of `lengths` seconds."""
    for index, speech in enumerate(_excerpts(lengths)):
        soundfile.write(_place(folder, index, suffix), speech, RATE)


def write_mix(folder: Path, hours: float) -> None:
    """Equal shares of six formats, at three rates, mono and stereo.

    Encoding is slow, so each kind has two clips, and the rest are links to those.
    """
    from benchmarks import formats

    kinds = list(itertools.product(formats.FORMATS, formats.RATES, (1, 2)))
    rng = np.random.default_rng(0)
    lengths = rng.permutation(np.linspace(SHORTEST, LONGEST, len(kinds)))
    lengths = np.concatenate([lengths, SHORTEST + LONGEST - lengths])
    originals = []
    for (suffix, rate, channels), speech in zip(2 * kinds, _excerpts(lengths), strict=True):
        originals.append(_place(folder, len(originals), suffix))
        formats.write(originals[-1], speech.astype(np.float32) / 2**15, rate, channels)
    turns = rng.permutation(max(len(usual_lengths(hours)) - len(originals), 0))
    for index, turn in enumerate(turns, len(originals)):
        original = originals[turn % len(originals)]
        _place(folder, index, original.suffix[1:]).hardlink_to(original)


def write_archive(path: Path, folder: Path) -> None:
    """The files under `folder`, as the kind of archive that `path` names."""
    files = {file.relative_to(folder).as_posix(): file for file in files_in(folder)}
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, file in files.items():
                archive.write(file, name)
    elif path.suffix == ".parquet":
        import pyarrow.parquet

        cells = [{"bytes": file.read_bytes(), "path": name} for name, file in files.items()]
        pyarrow.parquet.write_table(pyarrow.table({"audio": cells}), path, row_group_size=100)
    else:
        with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as shard:
            for name, file in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = file.stat().st_size
                shard.addfile(entry, io.BytesIO(file.read_bytes()))


def files_in(folder: Path) -> list[Path]:
    """The clips, in order."""
    return sorted(folder.glob("*/*"))


def _excerpts(lengths: np.ndarray) -> Iterator[np.ndarray]:
    source = looped_sample(lengths.max() + 10)
    starts = np.random.default_rng(0).integers(10 * RATE, size=len(lengths))
    for start, seconds in zip(starts, lengths, strict=True):
        yield source[start : start + round(seconds * RATE)]


def _place(folder: Path, index: int, suffix: str) -> Path:
    """A thousand files to a subfolder."""
    path = folder / f"{index // 1000:03d}" / f"{index:06d}.{suffix}"
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
