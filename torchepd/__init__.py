"""Find where speech starts and ends."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchepd.compat import MovedModules
from torchepd.forks import end_pools_at_forks

if TYPE_CHECKING:
    from torchepd.api import detect, probabilities
    from torchepd.checkpoints import load
    from torchepd.detectors.base import Detection
    from torchepd.segments import Segment
    from torchepd.streaming import Event, Stream

__all__ = ["Detection", "Event", "Segment", "Stream", "detect", "load", "probabilities"]
__version__ = "0.1.0"

# Resolved on first use, so that `torchepd --help` does not wait for torch.
_HOMES = {
    "Detection": "detectors.base",
    "Event": "streaming",
    "Segment": "segments",
    "Stream": "streaming",
    "detect": "api",
    "load": "checkpoints",
    "probabilities": "api",
}
_SUBMODULES = ("dsp", "hmm", "transforms")

end_pools_at_forks()
sys.meta_path.insert(0, MovedModules())


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"torchepd.{_HOMES[name]}"), name))
    if name in _SUBMODULES:
        return import_module(f"torchepd.{name}")
    raise AttributeError(f"module 'torchepd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
