"""`trim_files` and `split_files`: the commands `trim` and `split`, from Python."""

import inspect
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torchepd.batch.commands import Command
from torchepd.batch.files import Source, detect_files
from torchepd.batch.plan.labels import in_place_of_detector
from torchepd.batch.plan.options import Options
from torchepd.detectors import DEFAULT
from torchepd.inference.configure import configured
from torchepd.io.audio.conversion import Conversion
from torchepd.io.names import is_url
from torchepd.segments.options import given_options

_OF_PIECES = ("invert", "max_chunk", "min_chunk")


@dataclass(frozen=True)
class Clips:
    """What `trim_files` or `split_files` has done.

    Attributes:
        rows: for each new file, the dictionary that the command prints. They are a manifest.
        errors: for each input that failed, its name and the cause.
    """

    rows: list[dict[str, Any]]
    errors: list[str]


def split_files(
    inputs: Source | Iterable[Source],
    output: Source,
    *,
    audio_format: str | None = None,
    sample_rate: int | None = None,
    mono: bool = False,
    bit_rate: float | None = None,
    max_pause: float | None = None,
    resume: bool = False,
    quiet: bool = True,
    **options: Any,
) -> Clips:
    """Write each segment or chunk of many recordings as a file. A bad one does not stop the rest.

    Args:
        inputs: as for `detect_files`.
        output: a folder, which gets the inputs' tree; for one recording, also a file's name.
        audio_format: an extension such as "flac", "wav", "mp3" or "opus"; by default the source's.
        sample_rate: Hz; by default the source's.
        mono: whether to write one channel: the mix, or the `channel` that is named.
        bit_rate: kbit/s of lossy files; by default about the source's, if the codec stays.
        max_pause: seconds to which longer pauses inside a chunk are shortened.
        resume: whether to continue an interrupted run. Its rows are returned too.
        quiet: whether to print only problems, and no progress bar or summary.
        options: any other keyword of `detect_files`.

    Raises:
        ValueError: an option is wrong, or an output would replace an input.
        OSError: the output's disk, the device or Ray has failed.

    Example:
        >>> from torchepd.batch import split_files
        >>> clips = split_files("examples/sample.wav", "set", audio_format="flac", mono=True)
        >>> [row["id"] for row in clips.rows], clips.errors
        (['sample_0001', 'sample_0002', 'sample_0003'], [])
    """
    return _cut("split", **locals())


def trim_files(
    inputs: Source | Iterable[Source],
    output: Source,
    *,
    audio_format: str | None = None,
    sample_rate: int | None = None,
    mono: bool = False,
    bit_rate: float | None = None,
    max_pause: float | None = None,
    mute: bool = False,
    resume: bool = False,
    quiet: bool = True,
    **options: Any,
) -> Clips:
    """Copy many recordings, each from its first speech to its last.

    Args:
        inputs, output, audio_format, sample_rate, mono, bit_rate: as for `split_files`.
        max_pause: seconds to which longer pauses inside a recording are shortened.
        mute: whether to keep the length instead, and silence all that is not speech.
        resume, quiet, options: as for `split_files`, less `invert` and the chunk options.
    """
    return _cut("trim", **locals())


def _cut(
    cut: str, inputs: Source | Iterable[Source], output: Source, options: dict[str, Any], **own: Any
) -> Clips:
    for name in options:
        is_known = name in inspect.signature(detect_files).parameters
        if not is_known or (cut == "trim" and name in _OF_PIECES):
            raise TypeError(f"{cut}_files() got an unexpected keyword argument {name!r}")
    if is_url(os.fspath(output)):
        raise ValueError("output takes local paths, never URLs")
    own["conversion"] = Conversion(**{field.name: own[field.name] for field in fields(Conversion)})
    own |= options | {"labels_clock": options.get("clock")}
    settings = Options(cut=cut, **{f.name: own[f.name] for f in fields(Options) if f.name in own})
    rules = given_options(options)
    if settings.use_labels:
        command = Command(*in_place_of_detector(settings, rules))
    else:
        command = Command(configured(options.get("detector", DEFAULT), **rules), settings)
    rows: list[dict[str, Any]] = []
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    command.write_audio(sources, Path(output), rows.extend)
    return Clips(rows, command.errors)
