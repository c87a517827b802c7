"""`torchepd report`."""

import argparse
from pathlib import Path

from torchepd.cli.batch_options import local_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the manifest and the two outputs."""
    add = parser.add_argument
    add("manifest", type=local_path, metavar="MANIFEST", help="what detect, trim or split wrote")
    add(
        "-o",
        "--output",
        type=local_path,
        default=Path("report.html"),
        metavar="OUT",
        help="default: %(default)s",
    )
    add(
        "--to-correct",
        type=local_path,
        metavar="FILE",
        help="also write the page's recordings as a manifest, to correct and to tune or train on",
    )
    add(
        "--column",
        default="audio",
        metavar="NAME",
        help="where a Parquet file has its audio (default: %(default)s)",
    )
    add("--allow-urls", action="store_true", help="open the URLs that the manifest lists")


def run(args: argparse.Namespace) -> int:
    """Write the page, and print its path."""
    from torchepd.batch.results.report import say
    from torchepd.report import write_report

    write_report(
        args.manifest,
        args.output,
        to_correct=args.to_correct,
        column=args.column,
        allow_urls=args.allow_urls,
        on_warning=lambda message: say(f"warning: {message}"),
    )
    print(args.output)
    return 0
