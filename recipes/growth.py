"""New weights from trained ones, with no training: a larger network, or a blend of two."""

from typing import Any, TypeVar

import torch
from torch import nn

from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive

AnyHybrid = TypeVar("AnyHybrid", Hybrid, HybridLive)


@torch.no_grad()
def grown(small: AnyHybrid, **size: Any) -> AnyHybrid:
    """`small` with a greater `width`, more `layers` among its own, `patterns` or `early` added.

    What is new has random weights of its own, but none yet into the old channels.
    """
    large = type(small)(**small.settings | size)
    others = {key: x for key, x in small.state_dict().items() if not key.startswith("network.")}
    large.load_state_dict(others, strict=False)
    old, new = small.network, large.network
    width, inputs = old.stem.weight.shape
    new.stem.weight[:width, inputs:] = 0
    new.stem.weight[:width, :inputs], new.stem.bias[:width] = old.stem.weight, old.stem.bias
    new.head.weight[:, width:] = 0
    outputs = old.head.out_features
    new.head.weight[:outputs, :width], new.head.bias[:outputs] = old.head.weight, old.head.bias
    waiting: list[Any] = list(old.layers)
    layer: Any
    for layer in new.layers:
        layer.weight[:width] = 0
        if waiting and (layer.taps, layer.dilation) == (waiting[0].taps, waiting[0].dilation):
            kept, by_tap = waiting.pop(0), (layer.taps, -1)
            layer.weight.unflatten(1, by_tap)[:width, :, :width] = kept.weight.unflatten(1, by_tap)
            layer.bias[:width] = kept.bias
    if waiting:
        raise ValueError("the new layers must include the old ones, in their order")
    return large


@torch.no_grad()
def blend(trained: nn.Module, start: nn.Module, share: float) -> None:
    """Keep only a `share` of the way that `trained` has come from `start`.

    Much of what it learned stays, and it errs less on sounds that its new data lacked.
    """
    for new, old in zip(trained.parameters(), start.parameters(), strict=True):
        new.copy_(old.lerp(new, share))
