"""How recordings are to be processed, besides the detector."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torchepd.batch.plan.filters import checked_limits
from torchepd.inference.layout import checked_index
from torchepd.io.audio.clock import check_clock
from torchepd.io.audio.conversion import Conversion
from torchepd.io.labels.tally import SpeechLabel
from torchepd.segments.rules import check_seconds

EACH, TALKERS = "each", "talkers"  # the ways to give every channel a row of its own


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `detect_files`, and the flags of these names.

    Attributes:
        cut: "trim" or "split" to write audio, else "".
        conversion: how that audio is to differ from its source.
        labels_clock: the clock of the labels to be used, where the user has named it.
        rules: the segment options that the run applies itself, and not a detector: to labels, or
            to make chunks whose pauses are shortened.
    """

    cut: str = ""
    channel: int | str | None = None
    track: int | None = None
    column: str = "audio"
    clock: str = "samples"
    allow_urls: bool = False
    invert: bool = False
    max_pause: float | None = None
    mute: bool = False
    conversion: Conversion = field(default_factory=Conversion)
    use_labels: bool = False
    labels_clock: str | None = None
    speech_label: SpeechLabel = None
    audio_dir: Path | None = None
    rules: Mapping[str, float] = field(default_factory=dict)
    quality: bool = False
    min_snr: float | None = None
    max_clipped: float | None = None
    min_bandwidth: float | None = None
    max_doubt: float | None = None
    left_out: Path | None = None
    device: str = "auto"
    workers: int | None = None
    ray: str | None = None
    gpus: int | None = None
    resume: bool = False
    quiet: bool = False

    def __post_init__(self) -> None:
        if self.channel not in (None, "mix", EACH, TALKERS) and not _is_index(self.channel):
            raise ValueError(
                f'channel must be "mix", "each", "talkers" or an index from 0, not {self.channel!r}'
            )
        if self.workers is not None and self.workers < 0:
            raise ValueError(f"workers must be 0 or more, not {self.workers}")
        vars(self)["device"] = str(self.device)
        vars(self)["audio_dir"] = Path(self.audio_dir) if self.audio_dir else None
        vars(self)["track"] = checked_index("track", self.track)  # NumPy's integers are no JSON
        if not isinstance(self.channel, str):
            vars(self)["channel"] = checked_index("channel", self.channel)
        if self.speech_label and not self.use_labels:
            raise ValueError("--speech-label picks among labels, so it needs --use-labels")
        self._check_quality()
        check_clock(self.clock)
        check_seconds("max_pause", self.max_pause)
        if self.mute and self.max_pause is not None:
            raise ValueError("--mute keeps the length, so it takes no --max-pause")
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

    def _check_quality(self) -> None:
        vars(self)["quality"] = bool(self.limits or self.quality)
        vars(self)["left_out"] = Path(self.left_out).absolute() if self.left_out else None
        if self.quality and self.invert:
            raise ValueError("--quality and its filters measure speech, so they take no --invert")
        if self.max_doubt is not None and self.use_labels:
            raise ValueError("--use-labels runs no detector, so there is no doubt to limit")
        if self.left_out and not (self.limits or self.cut):
            raise ValueError("--left-out needs a filter, such as --min-snr")

    @cached_property
    def limits(self) -> dict[str, float]:
        """The filters that are set, by name."""
        return checked_limits(vars(self))

    @property
    def by_channel(self) -> bool:
        """Whether every channel gets a row of its own."""
        return self.channel in (EACH, TALKERS)


def _is_index(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= 0
