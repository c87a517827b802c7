"""How recordings are to be processed, besides the detector."""

from dataclasses import dataclass

from torchepd.io.audio.clock import check_clock


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `detect_files`, and the flags of these names.

    Attributes:
        cut: "trim" or "split" to write audio, else "".
    """

    cut: str = ""
    channel: int | str | None = None
    track: int | None = None
    column: str = "audio"
    clock: str = "samples"
    device: str = "auto"
    workers: int | None = None
    ray: str | None = None
    gpus: int | None = None
    resume: bool = False
    quiet: bool = False

    def __post_init__(self) -> None:
        if self.channel not in (None, "mix", "each") and not _is_index(self.channel):
            raise ValueError(
                f'channel must be "mix", "each" or an index from 0, not {self.channel!r}'
            )
        if self.workers is not None and self.workers < 0:
            raise ValueError(f"workers must be 0 or more, not {self.workers}")
        if self.track is not None and not _is_index(self.track):
            raise ValueError(f"track must be an index from 0, not {self.track!r}")
        check_clock(self.clock)
        if self.ray is not None and self.device not in ("auto", "cpu", "cuda"):
            raise ValueError(
                f"Ray assigns the GPUs, so the device is auto, cpu or cuda, not {self.device}"
            )
        if self.gpus is not None and not (_is_index(self.gpus) and self.gpus > 0):
            raise ValueError(f"gpus must be 1 or more, not {self.gpus!r}")
        if self.gpus is not None and (self.ray is None or self.device == "cpu"):
            raise ValueError(
                "gpus counts the GPUs to take on Ray, so it needs ray and no device cpu"
            )


def _is_index(value: object) -> bool:
    return isinstance(value, int) and value >= 0
