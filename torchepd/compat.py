"""What keeps the imports, the pickles and the journals of earlier releases working.

A module that moves gets a line in `MOVED`, and needs no stub file. A class that gains an attribute
derives from `Upgradable`, and gets a line in `ADDED` or `DERIVED`.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from torchepd.segments.options import OPTIONS

# A released module, and where it is now. A package takes its modules along.
MOVED = {
    "at_rate": "inference.at_rate",
    "internal": "inference",
    "internal.chunks": "segments.chunks",
    "internal.forks": "forks",
    "internal.lengths": "dsp.lengths",
    "internal.torch_private": "kernels.torch_private",
    "internal.trellis": "hmm.trellis",
}
RENAMED = {"_channels_heard": "_known_channels"}  # attributes, of any class
# By class, the attributes that a pickle may lack, with the values that keep it as it was.
ADDED: dict[str, dict[str, Any]] = {
    "Detector": {name: option.default for name, option in OPTIONS.items()},
    "HybridLive": {"early": False},
    "RemoveSilence": {"max_pause": None},
    "Scores": {f"{kind}_segments": 0 for kind in ("true", "lost", "found", "invented")}
    | {"collar": 0.0},
    "StreamBatch": {"_floor": None, "_early": False},
}
# Those that follow from the others: one by whose lack an old pickle is known, and what gives it.
# That returns its value, unless it has set it itself.
DERIVED: dict[str, tuple[str, Callable[[Any], object]]] = {
    "Contrast": ("scale", lambda old: _complete(old, old.stride, old.doublings, old.decay)),
    "DWT": ("filters", lambda old: _find_filters(old)),
    "Durations": ("bound", lambda old: _complete(old)),
    "Encoder": ("is_read", lambda old: [True] * len(old.strides)),
    "HybridLive": ("patterns", lambda old: None),
    "LogMel": ("whole", lambda old: _complete(old, old.hop)),
    "Resample": ("bands", lambda old: _complete(old, old.orig_rate, old.new_rate)),
    "Scores": ("_rows", lambda old: []),
    "Stream": (
        "_mixer",
        lambda old: import_module("torchepd.streaming.mixer").Mixer(old.sample_rate),
    ),
    "Taps": ("before", lambda old: old.reach if old.causal else old.reach // 2),
    "_Filter": ("anchor", lambda old: _complete(old)),
    "_Row": ("guard", lambda old: old.adopt(old.rules)),
}
# By a journal's version, the settings that its first release lacked, with their neutral values.
LATER_SETTINGS: dict[int, dict[str, Any]] = {
    2: {"early": False, "patterns": 0, "read": None, "cut_last": True}
}
LATER_SETTINGS[1] = LATER_SETTINGS[2] | {"learn_wavelet": False}


class Upgradable:
    """Brings itself up to date when it is unpickled. It goes before `nn.Module` among the bases."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not RENAMED.keys().isdisjoint(state):
            state = {RENAMED.get(name, name): value for name, value in state.items()}
        getattr(super(), "__setstate__", vars(self).update)(state)
        for kind in (
            x.__name__ for x in type(self).__mro__ if x.__module__.startswith("torchepd.")
        ):
            if kind in ADDED:
                vars(self).update(ADDED[kind] | vars(self))
            if kind in DERIVED and not hasattr(self, name := DERIVED[kind][0]):
                value = DERIVED[kind][1](self)
                if not hasattr(self, name):
                    setattr(self, name, value)


def _complete(old: Any, *arguments: object) -> Any:
    """Give a module whatever it lacks of one that is built from `arguments` today; and that one."""
    kind = next(x for x in type(old).__mro__ if x.__module__.startswith("torchepd."))
    new = kind(*arguments).to(next(x for x in old.buffers() if x.is_floating_point()))
    vars(old).update(vars(new) | vars(old))
    for name, buffer in new.named_buffers(recurse=False):
        if not hasattr(old, name):
            old.register_buffer(name, buffer, persistent=False)
    return new


def _find_filters(old: Any) -> None:
    """A `DWT`'s matrices held the taps themselves, where they now hold the taps' numbers."""
    like = _complete(old, f"db{old.taps // 2}" if old.taps <= 76 else f"coif{old.taps // 6}")
    for name in ("analysis", "synthesis"):
        taps, numbers = getattr(old, name), getattr(like, name)
        old.filters.view(-1)[numbers[numbers > 0] - 1] = taps[numbers > 0]
        setattr(old, name, numbers)


class MovedModules:
    """A finder and loader for `sys.meta_path`. Pickles import by name, so it serves them too."""

    def find_spec(self, name: str, *where: object) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        moves = [x for x in MOVED if package == "torchepd" and f"{old}.".startswith(f"{x}.")]
        if not moves:
            return None
        move = max(moves, key=len)
        home = import_module(f"torchepd.{MOVED[move]}{old.removeprefix(move)}")
        is_package = hasattr(home, "__path__")
        return ModuleSpec(name, self, loader_state=home, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = module.__spec__.loader_state  # type: ignore[union-attr]
        if hasattr(home, "__path__"):  # keeps its old name, under which its modules are looked up
            vars(module).update(
                {name: getattr(home, name) for name in vars(home).get("__all__", ())}
            )
        else:
            sys.modules[module.__name__] = home
