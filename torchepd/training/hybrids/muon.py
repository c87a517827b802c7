"""The hybrids' optimiser."""

from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM = 0.95
WEIGHT_DECAY = 0.02


class MuonAndAdam(torch.optim.Optimizer):
    """Muon for the matrices and Adam for the rest, as one optimiser that Lightning can schedule.

    `torch.optim.Muon` works in bfloat16, which most CPUs emulate at a twentieth of the speed.
    """

    def __init__(self, model: nn.Module, rate: float) -> None:
        matrices = [p for p in model.parameters() if p.dim() == 2 and min(p.shape) > 16]
        others = [p for p in model.parameters() if all(p is not m for m in matrices)]
        self.adam = torch.optim.Adam(others, lr=rate / 3)
        super().__init__([{"params": matrices, "lr": rate}, self.adam.param_groups[0]], {})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        muon, adam = self.param_groups
        self.adam.param_groups, self.adam.state = [adam], self.state  # loading a run replaces both
        self.adam.step()
        with torch.no_grad():
            for matrix in muon["params"]:
                self._step_matrix(matrix, muon["lr"])
        return loss

    def _step_matrix(self, matrix: Tensor, rate: float) -> None:
        if matrix.grad is None:
            return
        momentum = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
        momentum.lerp_(matrix.grad, 1 - MOMENTUM)
        update = orthogonalised(matrix.grad.lerp(momentum, MOMENTUM))
        tallness = max(matrix.shape[0] / matrix.shape[1], 1)
        matrix.mul_(1 - rate * WEIGHT_DECAY).sub_(update, alpha=rate * tallness**0.5)


def orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` with its singular values brought near 1, by five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x
