"""Forward, posteriors and Viterbi over padded batches, from log-scores.

Nothing needs to be normalised. A row that no path explains scores -inf, with zero posteriors and
zero gradient; a row of no frames scores 0. Half precision is computed and returned as float32.
"""

import torch
from torch import Tensor

from torchepd.hmm import operators, plain
from torchepd.hmm.operators import infer
from torchepd.hmm.trellis import checked
from torchepd.kernels.trellis import Expectations, Trellis


def forward(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """Each row's log-likelihood, summed over all paths: `(batch,)`.

    Args:
        log_emissions: `(batch, frames, states)`; the padding is ignored, even NaN.
        log_transitions: `(states, states)` or `(batch, states, states)`, [from, to]; -inf forbids.
        log_initial: `(states,)` or `(batch, states)`.
        lengths: `(batch,)` frames of each row; all of them by default.
        log_final: like `log_initial`, added at each row's last frame; by default any state may
            end a row.

    Example:
        >>> import torch
        >>> from torchepd import hmm
        >>> transitions, initial, _ = hmm.ergodic(2)
        >>> coin_tosses = torch.full([1, 3, 2], 0.5)
        >>> hmm.forward(coin_tosses.log(), transitions.log(), initial.log()).exp()
        tensor([0.1250])
    """
    if not torch.jit.is_scripting():
        return infer("likelihoods", log_emissions, log_transitions, log_initial, lengths, log_final)
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    return plain.likelihoods(trellis)


def posteriors(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """Each state's probability given the whole row: `(batch, frames, states)`, zero in padding.

    Args:
        log_emissions, log_transitions, log_initial, lengths, log_final: as for `forward`.
    """
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    return expectations(trellis, False).states


def viterbi(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The best paths, `(batch, frames)` int64 and zero in padding, and their scores, `(batch,)`.

    Args:
        log_emissions, log_transitions, log_initial, lengths, log_final: as for `forward`.
    """
    if not torch.jit.is_scripting():
        return infer("best_paths", log_emissions, log_transitions, log_initial, lengths, log_final)
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    return plain.best_paths(trellis)


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    """Forward-backward."""
    if not torch.jit.is_scripting():
        return Expectations(*operators.call("expectations", trellis, count_arcs))
    return plain.expectations(trellis, count_arcs)
