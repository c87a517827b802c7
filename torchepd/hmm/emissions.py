"""Emission models: modules from a frame's features to a log-density for each state.

Their parameters are unconstrained, so gradient descent and Baum-Welch can both train them. For the
latter, `statistics` gives sums that add up across batches, and `update` sets the parameters.
"""

import math

import torch
from torch import Tensor, nn

from torchepd.dsp.lengths import on_host
from torchepd.hmm.trellis import wide


class GaussianMixture(nn.Module):
    """`(..., features)` to `(..., states)` log-densities.

    Args:
        states, features: how many of each.
        components: Gaussians in each state's mixture.
        covariance: "diagonal" or "full".

    Attributes:
        logits: `(states, components)`, the weights before a softmax.
        means: `(states, components, features)`.
        log_scales, shears: the log of the diagonal of each precision's Cholesky factor, and what
            lies above that diagonal. `covariances` and `assign` translate.
    """

    def __init__(
        self, states: int, features: int, *, components: int = 1, covariance: str = "diagonal"
    ) -> None:
        super().__init__()
        if covariance not in ("diagonal", "full"):
            raise ValueError(f'covariance must be "diagonal" or "full", not {covariance!r}')
        if min(states, features, components) < 1:
            raise ValueError("states, features and components must each be 1 or more")
        self.full = covariance == "full"
        shape = (states, components, features)
        self.logits = nn.Parameter(torch.zeros(states, components))
        self.means = nn.Parameter(0.1 * torch.randn(shape))
        self.log_scales = nn.Parameter(torch.zeros(shape))
        self.shears = nn.Parameter(torch.zeros(*shape, features)) if self.full else None

    def forward(self, features: Tensor) -> Tensor:
        """`(..., states)` log-densities of `(..., features)`."""
        scores = self.component_scores(features)
        return scores.squeeze(-1) if scores.shape[-1] == 1 else scores.logsumexp(-1)

    def component_scores(self, features: Tensor) -> Tensor:
        """`(..., states, components)` log of weight times density."""
        states, components, size = self.means.shape
        if features.dim() == 0 or features.shape[-1] != size:
            raise ValueError(f"features must be (..., {size}), not {list(features.shape)}")
        # Centring keeps the expanded squares below from cancelling.
        centre = self.means.detach().mean([0, 1])
        frames, means = features.reshape(-1, size) - centre, (self.means - centre).flatten(0, 1)
        if self.full:
            factors = self._factors().flatten(0, 1)
            shifts = (means.unsqueeze(2) * factors).sum(1).view(-1, 1)
            white = torch.addmm(-shifts, factors.transpose(1, 2).flatten(0, 1), frames.t())
            distances = white.square().view(states * components, size, frames.shape[0]).sum(1).t()
        else:
            precisions = (2.0 * self.log_scales).exp().flatten(0, 1)
            pulls = means * precisions
            distances = torch.addmm((means * pulls).sum(1), frames.square(), precisions.t())
            distances = distances - 2.0 * (frames @ pulls.t())
        peaks = self.logits.log_softmax(1) + self.log_scales.sum(2)
        scores = (peaks.flatten() - 0.5 * size * math.log(2.0 * math.pi)) - 0.5 * distances
        return scores.reshape(list(features.shape[:-1]) + [states, components])  # noqa: RUF005

    def covariances(self) -> Tensor:
        """`(states, components, features, features)`, for diagonal models too."""
        inverse = torch.linalg.inv(self._factors())
        return inverse.mT @ inverse

    def assign(self, weights: Tensor, means: Tensor, covariances: Tensor) -> None:
        """Set the parameters; `covariances` are whole matrices, as `covariances` returns them."""
        with torch.no_grad():
            self.logits.copy_(weights.clamp(min=1e-30).log())
            self.means.copy_(means)
            if self.shears is None:
                self.log_scales.copy_(-0.5 * covariances.diagonal(0, -2, -1).log())
                return
            factors = torch.linalg.inv(torch.linalg.cholesky(wide(covariances))).mT
            scales = factors.diagonal(0, -2, -1)
            self.log_scales.copy_(scales.log())
            self.shears.copy_(factors.triu(1) / scales.unsqueeze(-1))

    def statistics(self, features: Tensor, weights: Tensor, fresh: bool) -> dict[str, Tensor]:
        """Moments of `(n, features)` under `(n, states)` weights.

        If `fresh`, the present parameters mean nothing: the first component takes every frame,
        and `update` splits it.
        """
        if fresh:
            shares = torch.zeros_like(self.logits)
            shares[:, 0] = 1.0
        else:
            shares = self.component_scores(features).softmax(-1)
        shares, frames = wide(shares * weights.unsqueeze(2)).flatten(1).t(), wide(features)
        squares = frames.unsqueeze(2) * frames.unsqueeze(1) if self.full else frames.square()
        return {
            "counts": shares.sum(1).view_as(self.logits),
            "sums": (shares @ frames).view_as(self.means),
            "squares": (shares @ squares.flatten(1)).view(*self.logits.shape, *squares.shape[1:]),
        }

    def update(self, sums: dict[str, Tensor], variance_floor: float, min_frames: float) -> None:
        """The most likely parameters whose variances are `variance_floor` of the data's or more.

        A component with under `min_frames` frames takes half of its state's heaviest; a state
        with so few starts again beside the heaviest component of all.
        """
        counts = sums["counts"].clone()
        squares = sums["squares"] if self.full else sums["squares"].diag_embed()
        total = counts.sum()
        spread = squares.sum((0, 1)).diagonal() / total - (sums["sums"].sum((0, 1)) / total) ** 2
        floor = (variance_floor * spread).clamp(min=1e-6)
        divisor = counts.clamp(min=1e-10).unsqueeze(2)
        means = sums["sums"] / divisor
        outer = means.unsqueeze(3) * means.unsqueeze(2) if self.full else (means**2).diag_embed()
        covariances = squares / divisor.unsqueeze(3) - outer
        _refill(counts, means, covariances, min_frames)
        if self.full:  # the floor holds in every direction, not only along the axes
            unit = (floor.unsqueeze(1) * floor).sqrt()
            values, vectors = torch.linalg.eigh(covariances / unit)
            covariances = (vectors * values.clamp(min=1.0).unsqueeze(2)) @ vectors.mT * unit
        else:
            covariances = covariances.diagonal(0, -2, -1).maximum(floor).diag_embed()
        self.assign(counts / counts.sum(1, keepdim=True), means, covariances)

    def _factors(self) -> Tensor:
        """Upper triangular `U` such that `(x - mean) @ U` is white."""
        scales, shears = self.log_scales.exp(), self.shears
        if shears is None:
            return scales.diag_embed()
        return scales.diag_embed() + scales.unsqueeze(3) * shears.triu(1)


def _refill(counts: Tensor, means: Tensor, covariances: Tensor, min_frames: float) -> None:
    """Give each starved component half of a heavy one, cut across its longest axis, in place."""
    components = counts.shape[1]
    starved = counts < min(min_frames, float(counts.max()))
    counts[starved] = 0.0
    for state, component in starved.nonzero().tolist():
        alive = bool(counts[state].any())
        donor = (state, int(counts[state].argmax()))
        if not alive:
            donor = divmod(int(counts.argmax()), components)
        values, vectors = torch.linalg.eigh(covariances[donor])
        shift = 0.7 * values[-1].clamp(min=0.0).sqrt() * vectors[:, -1]
        means[state, component] = means[donor] + shift
        covariances[state, component] = covariances[donor] - shift.outer(shift)
        counts[state, component] = counts[donor] / 2
        if alive:  # another state's density is left as its own frames made it
            means[donor] -= shift
            covariances[donor], counts[donor] = covariances[state, component], counts[donor] / 2


class Categorical(nn.Module):
    """Integer symbols `(...)` to `(..., states)` log-probabilities.

    Args:
        states, symbols: how many of each; symbols are numbered from 0.

    Attributes:
        logits: `(states, symbols)`, the probabilities before a softmax.
    """

    def __init__(self, states: int, symbols: int) -> None:
        super().__init__()
        if min(states, symbols) < 1:
            raise ValueError("states and symbols must each be 1 or more")
        self.logits = nn.Parameter(0.1 * torch.randn(states, symbols))

    def forward(self, symbols: Tensor) -> Tensor:
        """`(..., states)` log-probabilities of integer `symbols`, `(...)`."""
        if symbols.is_floating_point():
            raise ValueError("symbols must be integers")
        last = self.logits.shape[1] - 1
        if on_host(symbols) and bool(((symbols < 0) | (symbols > last)).any()):
            raise ValueError(f"symbols must lie between 0 and {last}")
        return nn.functional.embedding(symbols.long(), self.logits.log_softmax(1).t())

    def statistics(self, symbols: Tensor, weights: Tensor, fresh: bool) -> dict[str, Tensor]:
        """Counts of `(n,)` symbols under `(n, states)` weights."""
        counts = wide(torch.zeros_like(self.logits))
        return {"counts": counts.index_add_(1, symbols.long(), wide(weights).t())}

    def update(self, sums: dict[str, Tensor], variance_floor: float, min_frames: float) -> None:
        """Relative frequencies, none quite zero; a starved state takes those of all the data."""
        counts = sums["counts"]
        counts = torch.where(counts.sum(1, keepdim=True) < min_frames, counts.sum(0), counts)
        with torch.no_grad():
            self.logits.copy_((counts / counts.sum(1, keepdim=True)).clamp(min=1e-6).log())
