"""`torchepd plot`."""

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from torchepd.cli import options
from torchepd.cli.evaluate import with_detector
from torchepd.detectors import DEFAULT
from torchepd.io.atomic import refuse_input

if TYPE_CHECKING:
    from torchepd.plots.canvas import Figure

# The options that each kind of plot takes.
KINDS = {
    "detection": ("detector", "labels", "speech_label", "start", "end", *options.SEGMENT_OPTIONS),
    "wavelets": ("wavelet", "levels"),
    "ellipsoids": ("detector", "features"),
    "snr": ("score",),
    "misalignment": (),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the input, the output, and each kind's options."""
    add = parser.add_argument
    add("input", nargs="?", type=Path, help="audio; JSON for the kinds snr and misalignment")
    add("-o", "--output", type=Path, help="PNG, SVG, PDF or JPEG (default: INPUT's name.png, here)")
    add("--kind", choices=KINDS, default="detection", help="default: %(default)s")
    add(
        "--detector",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"names or checkpoints (default: {DEFAULT}; for ellipsoids, dnhmm)",
    )
    add("--labels", type=Path, metavar="FILE", help="mark the recording's speech in these labels")
    options.add_speech_label(parser)
    add("--start", type=float, metavar="SECONDS", help="show the recording from here")
    add("--end", type=float, metavar="SECONDS", help="and up to here")
    add("--wavelet", metavar="NAME", help="wavelets: a PyWavelets name (default: bior2.2)")
    add("--levels", type=options.whole_number(1), help="wavelets: how many to show (default: 6)")
    add("--features", type=int, nargs="+", metavar="N", help="ellipsoids: 2 or 3 (default: 0 1 2)")
    add("--score", metavar="KEY", help="snr: a rate in `evaluate`'s JSON (default: p_a)")
    options.add_device(parser)
    options.add_segment_options(parser)


def run(args: argparse.Namespace) -> int:
    """Draw one picture, and print its path."""
    for name in sorted(set().union(*KINDS.values()) - set(KINDS[args.kind])):
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to --kind {args.kind}")
    if args.input is None and args.kind != "ellipsoids":
        raise ValueError("name the file to draw")
    if args.speech_label and not args.labels:
        raise ValueError("--speech-label picks among labels, so it needs --labels")
    from torchepd.plots import canvas

    output = args.output or Path(f"{args.input.stem if args.input else args.kind}.png")
    canvas.check_format(output)
    refuse_input(output, [args.input, args.labels, *(args.detector or ())])
    canvas.save(_draw(args), output)
    print(output)
    return 0


def _warn(message: str) -> None:
    print(f"torchepd plot: {message}", file=sys.stderr)


def _draw(args: argparse.Namespace) -> "Figure":
    from torchepd import plots
    from torchepd.dsp.shrink import WaveShrink
    from torchepd.evaluation.labels import segments_for
    from torchepd.plots import stored

    if args.kind == "snr":
        return stored.snr_curves(args.input, args.score or "p_a")
    if args.kind == "misalignment":
        return stored.misalignment(args.input)
    if args.kind == "wavelets":
        denoiser = WaveShrink(wavelet=args.wavelet) if args.wavelet else None
        return plots.wavelet_levels(args.input, denoiser=denoiser, levels=args.levels or 6)
    names = args.detector or ["dnhmm" if args.kind == "ellipsoids" else DEFAULT]
    detectors = {name: options.load_detector(with_detector(args, name)) for name in names}
    if args.kind == "ellipsoids":
        if len(names) > 1:
            raise ValueError("--kind ellipsoids takes one detector")
        features = args.features or (0, 1, 2)
        return plots.ellipsoids(detectors[names[0]], args.input, features=features)
    reference = args.labels and segments_for(args.input, args.labels, args.speech_label, _warn)
    start, end = args.start or 0.0, math.inf if args.end is None else args.end
    return plots.detection(
        args.input, detectors=detectors, reference=reference, start=start, end=end
    )
