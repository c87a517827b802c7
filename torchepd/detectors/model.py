"""What a checkpoint needs to know of a module."""

import functools
import inspect
from typing import TYPE_CHECKING, Any

from torchepd.dsp.precision import FullPrecision


class Model(FullPrecision):
    """A module that remembers its constructor's arguments, so that a checkpoint can rebuild it.

    Arguments are keyword-only, with values that JSON can hold; `**others` stands for the parent's.
    Defaults are recorded too: a stored model must not change when a default does.
    """

    if TYPE_CHECKING:  # TorchScript would read a real annotation
        settings: dict[str, Any]
        _defaults: dict[str, Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        build = cls.__init__
        parameters = inspect.signature(build).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        if any(p.name == "others" and p.kind is p.VAR_KEYWORD for p in parameters):
            defaults = cls._defaults | defaults
        cls._defaults = defaults

        @functools.wraps(build)
        def build_and_remember(self: Model, *args: Any, **kwargs: Any) -> None:
            if "settings" not in vars(self):  # else a subclass is calling its parent's
                vars(self).update(settings=defaults | kwargs, credits="")
            build(self, *args, **kwargs)

        cls.__init__ = build_and_remember  # type: ignore[method-assign, assignment]


def uncompiled(model: Any) -> Any:
    """What `torch.compile` has wrapped; anything else as it is."""
    return model if isinstance(model, Model) else getattr(model, "_orig_mod", model)
