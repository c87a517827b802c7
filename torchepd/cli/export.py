"""`torchepd export`."""

import argparse
import sys

from torchepd.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    parser.add_argument("detector", metavar="NAME", help="from `torchepd list`, or a checkpoint")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    parser.add_argument(
        "--format",
        choices=("torchscript", "onnx", "pt2", "silero"),
        help="default: onnx or pt2 if FILE ends so, else torchscript; silero writes "
        "hybrid-live as an ONNX file that takes the place of Silero VAD's",
    )
    parser.add_argument(
        "--sample-rate",
        type=options.whole_number(1000),
        metavar="HZ",
        help="of the audio that the file will take (default: the detector's own)",
    )
    parser.add_argument(
        "--streaming",
        action="store_true",
        help="write the streaming step of hybrid-live, or (torchscript only) of discrete-hmm",
    )
    parser.add_argument(
        "--segments",
        action="store_true",
        help="give an ONNX file the output segments, and a streaming step the output events",
    )
    options.add_segment_options(parser, [*options.SEGMENT_OPTIONS, "min_level"])


def run(args: argparse.Namespace) -> int:
    """Write the file, once it has agreed with the detector."""
    from torchepd.export import export

    export(
        args.detector,
        args.output,
        format=args.format,
        sample_rate=args.sample_rate,
        streaming=args.streaming,
        segments=args.segments,
        **options.segment_options(args),
    )
    print(f"wrote {args.output}, and checked it against {args.detector}", file=sys.stderr)
    return 0
