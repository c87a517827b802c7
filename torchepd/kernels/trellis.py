"""What every back end of the HMM takes and gives."""

from typing import NamedTuple

from torch import Tensor


class Trellis(NamedTuple):
    """Checked arguments of one dtype, float32 or float64, on one device.

    Attributes:
        emissions: `(batch, frames, states)`; the padding may hold anything.
        transitions: `(states, states)` or `(batch, states, states)`.
        initial, final: `(states,)` or `(batch, states)`; without `final`, any state ends a row.
        lengths: `(batch,)` int64; without it, no row is padded.
    """

    emissions: Tensor
    transitions: Tensor
    initial: Tensor
    final: Tensor | None
    lengths: Tensor | None


class Expectations(NamedTuple):
    """What Baum-Welch counts, which is also the gradient of `forward`.

    Attributes:
        log_likelihood: `(batch,)`.
        states: `(batch, frames, states)` posteriors.
        arcs: `(batch, states, states)`, how often each arc is taken; empty unless asked for.
    """

    log_likelihood: Tensor
    states: Tensor
    arcs: Tensor


def room_for_expectations(emissions: Tensor, count_arcs: bool) -> Expectations:
    """For a kernel to fill. Only the arcs are set, to zero."""
    batch, _, states = shape = emissions.shape
    arcs = emissions.new_zeros(batch, states, states) if count_arcs else emissions.new_empty(0)
    return Expectations(emissions.new_empty(batch), emissions.new_empty(shape), arcs)
