"""What all plots share: colours, the figure, and saving it."""

import os
from pathlib import Path
from typing import Any

from torchepd.io.atomic import replacing

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need Matplotlib: pip install 'torchepd[plot]'") from error

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#555555"
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def colour(index: int) -> str:
    """The colour of the `index`th system or state."""
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """A name that Matplotlib will not take for a formula."""
    return str(text).encode(errors="replace").decode().replace("$", r"\$")


def axes_or_new(axes: Any, **options: Any) -> tuple[Figure, Any]:
    """The caller's axes, or those of a new figure, and the figure."""
    if axes is None:
        axes = Figure(figsize=(6.4, 4.6), layout="constrained").add_subplot(**options)
    return axes.figure, axes


def check_format(path: str | os.PathLike[str]) -> None:
    """Raise `ValueError` unless `save` knows the suffix."""
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"{path}: a picture's name must end in one of {', '.join(FORMATS)}")


def save(figure: Figure, path: str | os.PathLike[str], *, dpi: int = 110) -> None:
    """Write a PNG, SVG, PDF or JPEG file, whole or not at all.

    Args:
        figure: what any of the plots returns.
        path: the file, whose suffix picks the format.
        dpi: pixels an inch.
    """
    check_format(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=dpi)
