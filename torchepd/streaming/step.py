"""The streaming step: a scriptable module whose state is explicit and bounded."""

import torch
from torch import Tensor, nn

from torchepd.checkpoints import method_of
from torchepd.detectors.base import Detector, to_float
from torchepd.detectors.discrete_hmm import DiscreteHMM
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.dsp.padding import on_host
from torchepd.dsp.resample import Resample
from torchepd.io.audio import check_rate
from torchepd.streaming.discrete_core import DiscreteCore
from torchepd.streaming.hybrid_core import HybridCore


class Step(nn.Module):
    """Judges the frames of several streams, a chunk at a time, as the detector would offline.

    The method's own work is done by a *core*, a module with `initial_state(batch)` and
    `forward(samples, before, last, state)`. It takes samples at the detector's rate that follow
    `before` earlier ones, updates the list `state`, and returns `probs` and `speech` for the frames
    that they settle; if they are the `last`, for all that remain. The second axis from the end of
    each tensor in its state is the batch.

    Attributes:
        sample_rate: of the chunks, in Hz.
        frame_rate: frames a second.
    """

    def __init__(self, detector: Detector, sample_rate: int) -> None:
        super().__init__()
        check_rate(sample_rate)
        self.core = _core_of(detector)
        self.resample = Resample(sample_rate, detector.sample_rate).to(detector.anchor)
        self.resampling = sample_rate != detector.sample_rate
        self.sample_rate = int(sample_rate)
        self.frame_rate = detector.sample_rate / detector.hop
        self.anchor = detector.anchor.clone()

    @torch.jit.export
    def initial_state(self, batch: int = 1) -> list[Tensor]:
        """The state of `batch` streams that have heard nothing yet."""
        state = self.core.initial_state(batch)
        state.append(self.anchor.new_zeros(batch, 0))  # input that the resampler still needs
        state.append(torch.zeros([], dtype=torch.int64, device="cpu"))  # samples received
        return state

    def forward(self, chunks: Tensor, state: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """`probs` and `speech`, `(batch, frames)`, of the frames now settled, and the next state.

        Args:
            chunks: `(batch, time)`, float or integer PCM; any time, 0 included.
            state: the last call's. It is used up: its tensors are written in place.
        """
        if chunks.dim() != 2 or chunks.shape[0] != state[-2].shape[0]:
            wanted = state[-2].shape[0]
            raise ValueError(f"chunks must be ({wanted}, time), not {list(chunks.shape)}")
        if chunks.dtype != self.anchor.dtype or chunks.requires_grad:
            chunks = to_float(chunks.detach(), self.anchor.dtype)
        # Beyond 1e15 a power would overflow, and stay in the state for good.
        if on_host(chunks) and not float(torch.linalg.vector_norm(chunks)) < 1e15:
            row = int(chunks.abs().nan_to_num(float("inf")).amax(1).argmax())
            raise ValueError(f"audio holds NaN or infinity (row {row})")
        probs, speech = self._advance(chunks, False, state)
        return probs, speech, state

    @torch.jit.export
    def finish(self, state: list[Tensor]) -> tuple[Tensor, Tensor]:
        """`probs` and `speech` of the frames that were still waiting for more audio."""
        return self._advance(state[-2].narrow(1, 0, 0), True, state)

    @torch.jit.export
    def take(self, state: list[Tensor], row: int) -> list[Tensor]:
        """One stream's state, on its own; in `state`, that stream is left having heard nothing."""
        taken = self.initial_state(1)
        for at in range(len(state) - 1):
            own, fresh = state[at].narrow(-2, row, 1), taken[at]
            taken[at] = own.clone(memory_format=torch.contiguous_format)
            own.copy_(fresh if fresh.shape == own.shape else torch.zeros_like(own))
        taken[-1] = state[-1].clone()
        return taken

    def _advance(self, chunks: Tensor, last: bool, state: list[Tensor]) -> tuple[Tensor, Tensor]:
        before = int(state[-1])
        received = before + chunks.shape[1]
        state[-1] = torch.full_like(state[-1], received)
        if not self.resampling:
            return self.core.forward(chunks, before, last, state)
        first, stop = self.resample.ready(before), self.resample.ready(received)
        if last:
            stop = (received * self.resample.up + self.resample.down - 1) // self.resample.down
        pending = torch.cat([state[-2], chunks], 1)
        offset = received - pending.shape[1]
        samples = self.resample.block(pending, offset, first, stop - first)
        state[-2] = pending[:, self.resample.span(stop, 1)[0] - offset :]
        return self.core.forward(samples, first, last, state)


def _core_of(detector: Detector) -> HybridCore | DiscreteCore:
    if isinstance(detector, HybridLive):
        return HybridCore(detector)
    if isinstance(detector, DiscreteHMM):
        return DiscreteCore(detector)
    raise ValueError(
        f"{method_of(detector)} looks too far ahead to stream; use hybrid-live or discrete-hmm"
    )
