"""Many left-to-right HMMs as one set of tensors, so that a batch meets them all at once."""

import torch
from torch import Tensor, nn

from torchepd import hmm
from torchepd.dsp.padding import on_host


class ModelBank(nn.Module):
    """Models of `sizes` states each, padded to the largest.

    Attributes:
        log_transitions: `(models, states, states)`; no arc leads into the padding.
        durations: `(models, states)`, the mean frames that a path spends in each but the last.
        last: `(models, states)` bool, each model's last state.
    """

    def __init__(self, sizes: list[int], width: int, *, components: int, covariance: str) -> None:
        super().__init__()
        if min(sizes) < 1:
            raise ValueError(f"each model needs a state or more, not {min(sizes)}")
        self.sizes = list(sizes)
        self.components = components
        self.covariance = covariance
        self.emissions = hmm.GaussianMixture(
            sum(sizes), width, components=components, covariance=covariance
        )
        counts, states = torch.tensor(sizes).unsqueeze(1), torch.arange(max(sizes))
        real = states < counts
        onward = torch.ones(len(states), len(states)).triu().tril(1) * real.unsqueeze(1)
        self.log_transitions = nn.Buffer((0.5 * onward).log())
        self.durations = nn.Buffer(2.0 * real)
        outputs = counts.cumsum(0) - counts + states * real
        self.outputs = nn.Buffer(outputs, persistent=False)
        self.last = nn.Buffer(states == counts - 1, persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        """`(batch, frames, width)` to `(batch, frames, models, states)` log-densities."""
        # A row at a time: whitening by hundreds of full covariances would overflow the cache.
        if self.emissions.full and on_host(features):
            scores = torch.stack([self.emissions(row) for row in features.unbind(0)])
        else:
            scores = self.emissions(features)
        picked = scores.index_select(2, self.outputs.flatten())
        return picked.unflatten(2, [self.outputs.shape[0], self.outputs.shape[1]])

    def untrained(self, index: int, skip: int) -> hmm.HMM:
        """A model of its own that `assign` can take back once it is trained."""
        size, width = self.sizes[index], self.emissions.means.shape[2]
        emissions = hmm.GaussianMixture(
            size, width, components=self.components, covariance=self.covariance
        )
        return hmm.HMM(emissions, hmm.left_to_right(size, skip=skip, stay=0.7))

    @torch.no_grad()
    def assign(self, index: int, model: hmm.HMM) -> None:
        """Make `model` number `index`."""
        first, size = sum(self.sizes[:index]), self.sizes[index]
        for name, values in model.emissions.named_parameters():
            self.emissions.get_parameter(name)[first : first + size] = values
        self.log_transitions[index, :size, :size] = model.log_transitions()
        if size > 1:  # expected visits to each state before the last one absorbs the path
            passing = model.log_transitions().exp()[:-1, :-1]
            visits = torch.linalg.inv(torch.eye(size - 1, device=passing.device) - passing)
            self.durations[index, : size - 1] = visits[0]


def walk(scores: Tensor, first: Tensor, counts: Tensor, step: int = 1) -> Tensor:
    """`counts` frames of `(batch, frames, models, states)`, from `first` on, `step` apart."""
    frames = scores.shape[1]
    width = max(int(counts.max()), 1) if on_host(counts) else frames
    at = (first.unsqueeze(1) + step * torch.arange(width, device=first.device)).clamp(0, frames - 1)
    return scores.gather(1, at[:, :, None, None].expand(-1, -1, scores.shape[2], scores.shape[3]))


def best_scores(
    scores: Tensor, counts: Tensor, log_transitions: Tensor, ends: Tensor, entries: int = 1
) -> Tensor:
    """`(batch, models)` Viterbi scores of every row in every model, in one pass.

    Args:
        scores: `(batch, frames, models, states)` log-densities, `counts` frames a row.
        log_transitions: `(models, states, states)`.
        ends: bool, broadcasting to `(batch, models, states)`: where a path may end.
        entries: a path starts in one of this many leading states.
    """
    batch, _, models, states = scores.shape
    starts = torch.arange(states, device=scores.device) < entries
    best = hmm.viterbi(
        scores.transpose(1, 2).flatten(0, 1),
        log_transitions.repeat(batch, 1, 1),
        starts.to(scores.dtype).log(),
        counts.unsqueeze(1).expand(batch, models).flatten(),
        ends.to(scores.dtype).log().expand(batch, models, states).flatten(0, 1),
    )[1]
    return best.view(batch, models)
