"""Speech detection over whole data sets."""

from torchepd.batch.files import Result, detect_files

__all__ = ["Result", "detect_files"]
