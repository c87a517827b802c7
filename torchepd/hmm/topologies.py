"""Which arcs a model has, and how likely each is before training."""

from typing import NamedTuple

import torch
from torch import Tensor


class Topology(NamedTuple):
    """Probabilities, not their logs. What is zero here stays impossible through training.

    Attributes:
        transitions: `(states, states)`, [from, to].
        initial: `(states,)`.
        final: `(states,)`, 1 where a row may end and 0 where it may not.
    """

    transitions: Tensor
    initial: Tensor
    final: Tensor


def left_to_right(states: int, *, skip: int = 0, stay: float = 0.9) -> Topology:
    """A chain from the first state to the last.

    Args:
        states: how many.
        skip: states that a move may jump over.
        stay: each state's probability of following itself.
    """
    if skip < 0:
        raise ValueError(f"skip must be 0 or more, not {skip}")
    _check(states, stay)
    ends = torch.eye(states)
    onward = torch.ones(states, states).triu(1).tril(1 + skip)
    return Topology(_with_loops(onward, stay), ends[0].clone(), ends[-1].clone())


def ergodic(states: int, *, stay: float = 0.9) -> Topology:
    """Every state can start, end, and follow every other.

    Args:
        states: how many.
        stay: each state's probability of following itself.
    """
    _check(states, stay)
    anywhere = torch.ones(states)
    return Topology(_with_loops(1.0 - torch.eye(states), stay), anywhere / states, anywhere)


def _check(states: int, stay: float) -> None:
    if states < 1:
        raise ValueError(f"a model needs at least one state, not {states}")
    if not 0.0 < stay < 1.0:
        raise ValueError(f"stay must lie strictly between 0 and 1, not {stay}")


def _with_loops(exits: Tensor, stay: float) -> Tensor:
    leaving = (1.0 - stay) * exits / exits.sum(1, keepdim=True).clamp(min=1.0)
    return leaving + torch.diag(1.0 - leaving.sum(1))
