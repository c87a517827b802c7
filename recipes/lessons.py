"""What `recipes.taught` teaches each small hybrid, stage by stage."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from torchepd.training.hybrids.task import Costs


class Stage(NamedTuple):
    """`rate`, `costs` and `frames_only` are `HybridTask`'s.

    Attributes:
        emphasis: a factor on how often a kind of scene comes.
        is_taught: without it, the targets are the labels alone.
        short_files: the share of the batches that are `closely_cut`.
        in_short_files: their own `emphasis`, if they have one.
        margin: as for `closely_cut`.
        is_overlaid: whether the other batches pass through `overlay`.
        size: what the detector is `grown` to first.
    """

    steps: int
    rate: float
    emphasis: Mapping[str, float]
    costs: Costs
    is_taught: bool = True
    frames_only: float = 0.4
    short_files: float = 0.08
    in_short_files: Mapping[str, float] | None = None
    margin: int = 20
    is_overlaid: bool = True
    size: Mapping[str, Any] = MappingProxyType({})


class Plan(NamedTuple):
    """How a detector is taught.

    Attributes:
        share: as for `blend`.
        caution: is taken off the early logit, for fewer false onsets and later true ones.
    """

    stages: Sequence[Stage]
    share: float
    threshold: float
    caution: float = 0.0


# A small model that keeps every held note takes animals for singers.
OFFLINE = (
    {"shouting": 1.8, "screaming": 1.3, "singing": 0.4, "replies": 1.3}
    | {"phrases": 1.2, "rivalry": 1.3, "banter": 1.3}
    | {"foreground": 1.3, "clips": 1.3, "buzzing": 1.8}
)
# One syllable is much like one grunt, but a file that holds nothing else is mostly a word.
IN_SHORT_FILES = dict.fromkeys(["foreground", "laughing", "clips"], 0.1) | {"edited": 3.0}
# A held note is like a cry until it ends, and a live model cannot wait for that.
LIVE = (
    {"calling": 0.2, "drawling": 0.2, "screaming": 0.4, "singing": 0.2, "poor_line": 0.8}
    | {"syllables": 2.5, "conversation": 2.0, "banter": 2.0, "plain": 1.5, "switched": 1.5}
    | {"buzzing": 1.3, "typing": 1.5}
)
# A live model takes these for speech only for a moment, which costs it too little.
SWITCHED_ON = LIVE | {"buzzing": 3.5, "typing": 4.0, "switched": 2.5, "clips": 1.5, "singing": 0.1}
TEACHING = Stage(
    16_000,
    2e-3,
    OFFLINE,
    Costs(0.15, 0.45, 0.12, 0.2, 0.5),
    frames_only=0.6,
    short_files=0.12,
    in_short_files=IN_SHORT_FILES,
)
# Overlays and a teacher both make the ends of clean words late, so the last stage has neither.
POLISHING = TEACHING._replace(
    steps=2000,
    rate=6e-4,
    emphasis=OFFLINE
    | {"phrases": 3.0, "rivalry": 2.5, "call": 2.0, "radio": 2.5, "poor_line": 1.5}
    | {"shouting": 4.0, "screaming": 3.0, "calling": 1.5, "drawling": 1.5, "singing": 0.2}
    | {"foreground": 1.8, "clips": 1.8, "ambience": 1.5},
    costs=Costs(0.25, 0.45, 0.13, 0.15, 0.7),
    is_taught=False,
    frames_only=0.0,
    margin=64,
    is_overlaid=False,
)
WIDENING = Stage(
    20_000,
    2.5e-3,
    LIVE,
    Costs(0.4, 0.0, 0.08, 0.08),
    is_taught=False,
    frames_only=0.85,
    short_files=0.0,
    is_overlaid=False,
    size={"width": 80, "early": True},
)
FINDING_PATTERNS = WIDENING._replace(
    steps=28_000,
    emphasis=SWITCHED_ON,
    frames_only=0.8,
    short_files=0.03,
    is_overlaid=True,
    size={"patterns": 32},
)
# The patterns let it take a shout, or a high voice on a bad line, for a cry. So more of those come.
SETTLING = WIDENING._replace(
    steps=3000,
    rate=8e-4,
    emphasis=SWITCHED_ON
    | {"phrases": 1.5, "rivalry": 3.0, "call": 2.0, "conversation": 2.5, "banter": 2.5}
    | {"radio": 5.0, "poor_line": 3.0, "shouting": 2.5, "screaming": 1.2, "calling": 0.6}
    | {"typing": 7.0, "switched": 3.5, "buzzing": 4.0, "clips": 1.2, "singing": 0.05},
    costs=Costs(0.4, 0.0, 0.14, 0.12, hasty=0.15),
    frames_only=0.0,
    short_files=0.03,
    size={},
)
PLANS = {
    "hybrid": Plan([TEACHING, POLISHING], share=0.85, threshold=0.46),
    "hybrid-live": Plan(
        [WIDENING, FINDING_PATTERNS, SETTLING], share=1.0, threshold=0.67, caution=0.3
    ),
}
