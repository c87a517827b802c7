"""The command line. A command's module has `add_arguments(parser)` and `run(args) -> int`."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from torchepd import __version__
from torchepd.io.names import without_secrets

COMMANDS = {
    "detect": "find speech in files, folders, manifests or archives, and write labels",
    "trim": "copy recordings without the silence at their ends",
    "split": "write each stretch of speech as a file of its own",
    "report": "write a page that shows how a run went, with excerpts to hear",
    "plot": "draw a recording with what a detector finds in it",
    "stream": "report starts and ends of speech in live audio",
    "tune": "fit a detector's segment options to your labels",
    "train": "train a detector on a manifest",
    "evaluate": "score a detector against labels",
    "list": "name the detectors",
    "export": "write a detector as TorchScript, ONNX or torch.export",
}
WRONG_USAGE = 2
YOUNG_OBJECTS = 50_000  # between two collections of garbage


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = without_secrets(message)
        self.exit(WRONG_USAGE, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exit status: 0 all done, 1 some inputs failed, 2 wrong usage."""
    words = sys.argv[1:] if argv is None else [*argv]  # here, `list` may be the command's module
    parser = _parser(words[0] if words else None)
    if not words:
        parser.print_help(sys.stderr)
        return WRONG_USAGE
    args = parser.parse_args(words)
    if argv is None:  # the process is ours: spare it from sweeping torch's objects, which all live
        gc.set_threshold(YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    try:
        status = import_module(f"torchepd.cli.{words[0]}").run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would else complain as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("torchepd: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError) as error:
        print(f"torchepd {words[0]}: error: {_one_line(error)}", file=sys.stderr)
        return 1 if isinstance(error, OSError) else WRONG_USAGE
    except RuntimeError as error:
        from torchepd.inference.devices import failure, is_device_error

        if not is_device_error(error):
            raise
        cause = failure(getattr(args, "device", "cpu"), error)
        print(f"torchepd {words[0]}: error: {cause}", file=sys.stderr)
        return 1
    return status


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="torchepd", description="Find where speech starts and ends.")
    parser.add_argument("--version", action="version", version=f"torchepd {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description)
        if name == chosen:
            import_module(f"torchepd.cli.{name}").add_arguments(command)
    return parser


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return without_secrets(f"{error.filename}: {error.strerror}")
    return without_secrets(" ".join(str(error).splitlines()))
