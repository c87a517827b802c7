"""What a checkpoint needs to know of a module."""

import inspect
from typing import TYPE_CHECKING, Any, Self

from torchepd.dsp.precision import FullPrecision


class Model(FullPrecision):
    """A module that remembers its constructor's arguments, so that a checkpoint can rebuild it.

    Subclasses name every argument, keyword-only, with values that JSON can hold. Defaults are
    recorded too: a stored model must not change when a default does.
    """

    if TYPE_CHECKING:  # TorchScript would read a real annotation
        settings: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        parameters = inspect.signature(cls.__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        model.__dict__.update(settings=defaults | kwargs, credits="")
        return model
