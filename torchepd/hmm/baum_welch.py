"""Baum-Welch on batches: add up statistics over any number of them, then update once."""

import torch
from torch import Tensor

from torchepd.dsp.lengths import checked_lengths, inside
from torchepd.hmm.emissions import Categorical, GaussianMixture
from torchepd.hmm.inference import expectations
from torchepd.hmm.model import HMM
from torchepd.hmm.trellis import checked, wide

_RAREST_ARC = 1e-6  # an arc that the topology allows must survive data that never took it


class BaumWelch:
    """Re-estimates an `HMM` with Gaussian or categorical emissions, in place.

    Args:
        model: the `HMM` whose parameters `update` sets.
        variance_floor: the least variance, as a share of the whole data's.
        min_frames: a state or mixture component that gets fewer frames is started afresh.

    Attributes:
        sums: the statistics so far. Those of several processes may be added before `update`.
    """

    def __init__(
        self, model: HMM, *, variance_floor: float = 0.01, min_frames: float = 2.0
    ) -> None:
        if not isinstance(model.emissions, GaussianMixture | Categorical):
            raise ValueError(
                "Baum-Welch needs GaussianMixture or Categorical emissions; "
                f"train {type(model.emissions).__name__} by gradient"
            )
        if not (variance_floor >= 0 and min_frames > 0):
            raise ValueError("variance_floor must be 0 or more, and min_frames above 0")
        self.model = model
        self.emissions = model.emissions
        self.variance_floor = variance_floor
        self.min_frames = min_frames
        self.sums: dict[str, Tensor] = {}

    @torch.no_grad()
    def accumulate(
        self, features: Tensor, lengths: Tensor | None = None, allowed: Tensor | None = None
    ) -> Tensor:
        """Count a batch, and return its `(batch,)` log-likelihoods.

        A row that no path explains scores -inf and counts for nothing.

        Args:
            features: `(batch, frames, ...)`, as the emissions take them.
            lengths: `(batch,)` frames of each row; all of them by default.
            allowed: `(batch, frames, states)` bool, the states that each frame's label permits.
        """
        model = self.model
        scores = model.log_emissions(features, lengths, allowed)
        arcs = model.log_transitions()
        trellis = checked(scores, arcs, model.log_initial(), lengths, model.log_final())
        totals, states, taken = expectations(trellis, True)
        if totals.isnan().any():
            raise ValueError("the features hold NaN or infinity")
        if scores.numel():
            self._add(features, states, taken.sum(0), totals[totals.isfinite()].sum(), False)
        return totals

    @torch.no_grad()
    def accumulate_paths(self, features: Tensor, lengths: Tensor | None, paths: Tensor) -> None:
        """Count a batch whose states are given: the way to start a model.

        The emissions' present parameters play no part, and the arcs are left as they are.

        Args:
            features, lengths: as for `accumulate`.
            paths: `(batch, frames)` integers, each frame's state.
        """
        states = len(self.model.ties)
        if paths.shape != features.shape[:2] or paths.is_floating_point():
            raise ValueError(f"paths must be integers, of shape {list(features.shape[:2])}")
        live = inside(paths, checked_lengths(lengths, features, "frames"))
        paths = paths.long() * live
        if ((paths < 0) | (paths >= states)).any():
            raise ValueError(f"paths must hold states from 0 to {states - 1}")
        if paths.numel():
            weights = (torch.nn.functional.one_hot(paths, states) * live.unsqueeze(2)).float()
            self._add(
                features, weights, weights.new_zeros(states, states), weights.new_zeros(()), True
            )

    @torch.no_grad()
    def update(self) -> float:
        """Set the parameters, forget the statistics, and return their log-likelihood a frame."""
        sums, self.sums = self.sums, {}
        if not sums or sums["frames"] == 0:
            raise ValueError("nothing to learn from: no row had a path through the model")
        if not all(part.isfinite().all() for part in sums.values()):
            raise ValueError("the features hold NaN or infinity")
        self.emissions.update(sums, self.variance_floor, self.min_frames)
        for logits, counts in [
            (self.model.transition_logits, sums["arcs"]),
            (self.model.initial_logits, sums["starts"]),
        ]:
            totals = counts.sum(-1, keepdim=True)
            estimate = (counts / totals).clamp(min=_RAREST_ARC).log()
            logits.copy_(torch.where(totals > 1e-3, estimate, logits))
        return float(sums["log_likelihood"] / sums["frames"])

    def _add(
        self, features: Tensor, states: Tensor, arcs: Tensor, total: Tensor, fresh: bool
    ) -> None:
        counted = states.sum(2) > 0
        weights = states[counted]
        tied = weights.new_zeros(len(weights), self.model.outputs)
        tied.index_add_(1, self.model.ties, weights)
        parts = self.emissions.statistics(features[counted], tied, fresh) | {
            "arcs": arcs,
            "starts": states[:, 0].sum(0) * (not fresh),
            "frames": counted.sum(),
            "log_likelihood": total,
        }
        for name, part in parts.items():
            self.sums[name] = wide(part) + self.sums.get(name, 0.0)
