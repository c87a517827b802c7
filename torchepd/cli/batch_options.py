"""What `detect`, `trim` and `split` share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from torchepd.cli import options
from torchepd.io.audio.clock import CLOCKS
from torchepd.io.names import is_url
from torchepd.segments.options import CHUNK_OPTIONS, OPTIONS

if TYPE_CHECKING:
    from torchepd.batch.commands import Command
    from torchepd.detectors.base import Detector


def add_arguments(parser: argparse.ArgumentParser, *, pieces: bool = True) -> None:
    """Add the inputs and the options. Some are only for a command that gives several `pieces`."""
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an audio or video file, a folder, a quoted glob, a manifest, a tar, zip or Parquet "
        "file, a URL of any of these, or - for standard input",
    )
    parser.add_argument(
        "--channel",
        type=_channel,
        metavar="mix|each|talkers|N",
        help="mix the channels (default), take each on its own, take each less what leaks in from "
        "the other talkers, or pick one, counting from 0",
    )
    parser.add_argument(
        "--track",
        type=options.whole_number(0),
        metavar="N",
        help="which of a file's audio tracks, counting from 0 (default: the one that is played)",
    )
    parser.add_argument(
        "--clock",
        choices=CLOCKS,
        help="count decoded samples, or follow the file's timestamps as a player does "
        "(default: samples, but player for subtitles)",
    )
    parser.add_argument(
        "--column",
        default="audio",
        metavar="NAME",
        help="where a Parquet file has its audio (default: %(default)s)",
    )
    parser.add_argument(
        "--allow-urls", action="store_true", help="open the URLs that a manifest lists"
    )
    if pieces:
        parser.add_argument(
            "--invert", action="store_true", help="take the pauses in place of the speech"
        )
    options.add_detection_options(parser, [n for n in OPTIONS if pieces or n not in CHUNK_OPTIONS])
    _add_quality(parser)
    group = parser.add_argument_group("large runs")
    group.add_argument("--resume", action="store_true", help="continue an interrupted run")
    group.add_argument(
        "--workers", type=options.whole_number(0), metavar="N", help="default: one a core"
    )
    group.add_argument("--ray", metavar="ADDRESS", help="run on this Ray cluster; local starts one")
    group.add_argument(
        "--gpus",
        type=options.whole_number(1),
        metavar="N",
        help="how many of Ray's GPUs to take (default: those that are free)",
    )
    group.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no summary")


def add_cut_arguments(parser: argparse.ArgumentParser, *, pieces: bool = True) -> None:
    """Add the options of a command that writes audio."""
    parser.add_argument(
        "-o",
        "--output",
        type=local_path,
        required=True,
        metavar="OUT",
        help="a folder, which gets the inputs' tree; for one recording, also a file's name",
    )
    parser.add_argument(
        "--use-labels",
        action="store_true",
        help="cut by the labels in the inputs, which are manifests or label files; run no detector",
    )
    options.add_speech_label(parser)
    parser.add_argument(
        "--max-pause",
        type=float,
        metavar="SECONDS",
        help=f"also shorten longer pauses inside a {'chunk' if pieces else 'recording'} to this",
    )
    parser.add_argument(
        "--audio-dir",
        type=local_path,
        metavar="DIR",
        help="where the audio is, if not by the labels",
    )
    _add_conversion(parser)
    add_arguments(parser, pieces=pieces)


def local_path(text: str) -> Path:
    """An argument type for what cannot be at a URL."""
    if is_url(text):
        raise argparse.ArgumentTypeError("takes local paths, never URLs")
    return Path(text)


def prepare(args: argparse.Namespace, cut: str = "", clock: str = "samples") -> "Command":
    """The command that the options describe; `clock` holds unless they name one."""
    from torchepd.batch.commands import Command
    from torchepd.batch.plan.labels import in_place_of_detector
    from torchepd.batch.plan.options import Options
    from torchepd.io.audio.conversion import Conversion

    given = {f.name: getattr(args, f.name) for f in fields(Options) if f.name in args}
    given |= {"cut": cut, "clock": args.clock or clock, "labels_clock": args.clock}
    if cut:
        given["conversion"] = Conversion(**{f.name: vars(args)[f.name] for f in fields(Conversion)})
    if given.get("use_labels"):
        return Command(*in_place_of_detector(Options(**given), options.segment_options(args)))
    return Command(_detector(args), Options(**given))


def run_cut(args: argparse.Namespace, cut: str) -> int:
    """Trim or split; the exit status."""
    (command := prepare(args, cut)).write_audio(args.inputs, args.output)
    return 1 if command.errors else 0


def _detector(args: argparse.Namespace) -> "Detector":
    # The command moves the detector itself: under Ray, the GPUs are on other machines.
    return options.load_detector(argparse.Namespace(**vars(args) | {"device": "cpu"}))


def _add_conversion(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the audio to write (default: as in the source)").add_argument
    add(
        "--audio-format", type=str.lower, metavar="NAME", help="such as flac, wav, mp3, ogg or opus"
    )
    add("--sample-rate", type=int, metavar="HZ", help="such as 16000")
    add("--mono", action="store_true", help="one channel: the mix, or the one that --channel names")
    add("--bit-rate", type=float, metavar="KBITS", help="of lossy formats, such as 64")


def _add_quality(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("quality (a filter turns it on)").add_argument
    add("--quality", action="store_true", help="measure SNR, level, clipping, bandwidth and doubt")
    for flag, metavar, text in [
        ("--min-snr", "DB", "noisier than this, such as 20"),
        ("--max-clipped", "SHARE", "with more of its samples clipped, such as 0.001"),
        ("--min-bandwidth", "HZ", "narrower than this, such as 7000"),
        ("--max-doubt", "SHARE", "that the detector doubts more, such as 0.5"),
    ]:
        add(flag, type=float, metavar=metavar, help=f"leave out speech {text}")
    add("--left-out", type=local_path, metavar="FILE", help="list what is left out, and why")


def _channel(text: str) -> int | str:
    if text.isdecimal():
        return int(text)
    if text not in ("mix", "each", "talkers"):
        raise argparse.ArgumentTypeError(f"expected mix, each, talkers or a number, not {text!r}")
    return text
