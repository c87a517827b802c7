"""What keeps the imports and the pickles of earlier releases working.

When a module moves, add a line to `MOVED`. No stub file is needed.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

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
