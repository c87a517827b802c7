"""`torchepd stream`."""

import argparse
import json
import sys
import warnings
from collections.abc import Iterable
from io import BufferedIOBase
from typing import cast

from torchepd.cli import options

ENCODINGS = ("s16le", "s32le", "f32le", "u8", "mulaw", "alaw")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.epilog = 'Reads raw PCM from standard input. Prints {"kind", "time"} for each event.'
    parser.add_argument(
        "--sample-rate",
        type=options.whole_number(1000),
        metavar="HZ",
        help="default: 16000, or 8000 for mulaw and alaw",
    )
    parser.add_argument("--encoding", choices=ENCODINGS, default="s16le", help="default: s16le")
    parser.add_argument(
        "--channels",
        type=options.whole_number(1),
        default=1,
        metavar="N",
        help="interleaved; they are averaged (default: 1)",
    )
    options.add_detector(parser, "hybrid-live")
    options.add_segment_options(parser, [*options.SEGMENT_OPTIONS, "min_level"])
    parser.add_argument(
        "--early",
        action="store_true",
        help='print "onset" at the first sign of speech, and "cancel" if no "start" follows',
    )


def run(args: argparse.Namespace) -> int:
    """Print events until the input ends. However it ends, an open segment is closed."""
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("pipe raw PCM into this command, as in: arecord -t raw -f S16_LE -r 16000")
    from torchepd.streaming import Stream
    from torchepd.streaming.pcm import read_packets

    given = {name: getattr(args, name) for name in ("encoding", "channels", "early")}
    stream = Stream(args.sample_rate, detector=options.load_detector(args), **given)
    source = cast(BufferedIOBase, sys.stdin.buffer)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            for packet in read_packets(source, args.encoding, args.channels):
                _print(stream.push(packet))
    except ValueError as error:
        raise OSError(f"standard input: {error}") from error  # bad input, not wrong usage
    finally:
        _print(stream.flush())
    return 0


def _warn(message: Warning | str, *_: object, **__: object) -> None:
    print(f"torchepd stream: warning: {message}", file=sys.stderr)


def _print(events: Iterable[tuple[str, float]]) -> None:
    for kind, time in events:
        print(json.dumps({"kind": kind, "time": round(time, 6)}), flush=True)
