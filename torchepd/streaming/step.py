"""The streaming step: a scriptable module whose state is explicit and bounded."""

import hashlib

import torch
from torch import Tensor

from torchepd.checkpoints import method_of
from torchepd.detectors.base import Detector, to_float
from torchepd.detectors.discrete_hmm import DiscreteHMM
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.dsp.precision import FullPrecision, no_autocast
from torchepd.dsp.resample import Resample
from torchepd.io.audio.file import check_rate
from torchepd.kernels import can_dispatch, offer, require
from torchepd.kernels.cpu.resample import resample
from torchepd.streaming.discrete_core import DiscreteCore
from torchepd.streaming.hybrid_core import HybridCore

MOST_SHARED = 16

_shared: dict[object, "Step"] = {}


def _by_kernel(step: "Step", samples: Tensor, offset: int, first: int, count: int) -> Tensor:
    require(samples.shape[0] <= 4)  # it takes a call for each row
    return resample(step.resample, samples, offset, first, count)


class Step(FullPrecision):
    """Gives the frames of several streams, a chunk at a time, as the detector would offline.

    The method's own work is done by a *core*, a module with `initial_state(batch)` and
    `forward(samples, before, last, state)`. It takes samples at the detector's rate that follow
    `before` earlier ones, and returns `probs` for the frames that they settle (if they are the
    `last`, for all that remain), `early` and the next state. If the detector has an early output,
    that holds for each of those frames the logit that the newest audio was speech when it was
    settled. Each tensor in the state is `(n * batch, any)`, with the streams interleaved.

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
        self.threshold = detector.threshold
        self.anchor = detector.anchor.clone()

    @torch.jit.export
    def initial_state(self, batch: int = 1) -> list[Tensor]:
        """The state of `batch` streams that have had no samples yet."""
        return _joined(self.core.initial_state(batch), self.anchor.new_zeros(batch, 0), 0)

    def forward(self, chunks: Tensor, state: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """`probs` and `speech`, `(batch, frames)`, of the frames now settled, and the next state.

        Args:
            chunks: `(batch, time)`, float or integer PCM; any time, 0 included.
            state: the last call's. It is used up, unless the call fails.
        """
        probs = self.advance(chunks, state)[0]
        return probs, probs > self.threshold, state

    @torch.jit.export
    def finish(self, state: list[Tensor]) -> tuple[Tensor, Tensor]:
        """`probs` and `speech` of the frames that were still waiting for more audio."""
        probs = self.advance_to_end(state)[0]
        return probs, probs > self.threshold

    def advance(self, chunks: Tensor, state: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """`probs`, `early`, and the new samples at the detector's rate. It updates `state`."""
        own, unresampled, before = _parted(state)
        if chunks.dim() != 2 or chunks.shape[0] != unresampled.shape[0]:
            wanted = unresampled.shape[0]
            raise ValueError(f"chunks must be ({wanted}, time), not {list(chunks.shape)}")
        if chunks.dtype != self.anchor.dtype or chunks.requires_grad:
            chunks = to_float(chunks.detach(), self.anchor.dtype)
        # NaN would stay in the state for good, so it is worth waiting for a device to find it.
        # Beyond 1e15 a power would overflow.
        if not float(torch.linalg.vector_norm(chunks)) < 1e15:
            row = int(chunks.abs().nan_to_num(float("inf")).amax(1).argmax())
            raise ValueError(f"audio holds NaN or infinity (row {row})")
        received = before + chunks.shape[1]
        if self.resampling:
            chunks, before, unresampled = self._resampled(unresampled, chunks, before, False)
        probs, early, own = self.core.forward(chunks, before, False, own)
        state.clear()
        state.extend(_joined(own, unresampled, received))
        return probs, early, chunks

    def advance_to_end(self, state: list[Tensor]) -> tuple[Tensor, Tensor]:
        """`finish`'s `probs`, and the samples that the resampler still owed."""
        own, unresampled, before = _parted(state)
        samples = unresampled.narrow(1, 0, 0)
        if self.resampling:
            samples, before, _ = self._resampled(unresampled, samples, before, True)
        return self.core.forward(samples, before, True, own)[0], samples

    @torch.jit.export
    def take(self, state: list[Tensor], row: int) -> list[Tensor]:
        """One stream's state, on its own; in `state`, that stream is left having had no samples."""
        batch = _parted(state)[1].shape[0]
        taken = self.initial_state(1)
        for at in range(len(state) - 1):
            own, fresh = state[at][row::batch], taken[at]
            taken[at] = own.clone(memory_format=torch.contiguous_format)
            own.copy_(fresh if fresh.shape == own.shape else torch.zeros_like(own))
        taken[-1] = state[-1]
        return taken

    def _resampled(
        self, unresampled: Tensor, chunks: Tensor, before: int, last: bool
    ) -> tuple[Tensor, int, Tensor]:
        """The new samples at the detector's rate, how many came before, and the input to keep."""
        received = before + chunks.shape[1]
        first, stop = self.resample.ready(before), self.resample.ready(received)
        if last:
            stop = (received * self.resample.up + self.resample.down - 1) // self.resample.down
        pending = torch.cat([unresampled, chunks], 1)
        offset = received - pending.shape[1]
        samples = self._block(pending, offset, first, stop - first)
        return samples, first, pending[:, self.resample.span(stop, 1)[0] - offset :]

    @offer(_by_kernel, lambda _, samples, *__: can_dispatch(samples))
    def _block(self, samples: Tensor, offset: int, first: int, count: int) -> Tensor:
        return self.resample.block(samples, offset, first, count)


def require_early(detector: Detector, purpose: str) -> None:
    """Raise `ValueError` for a detector that has no output for the newest audio."""
    if not getattr(detector, "early", False):
        raise ValueError(
            f"this detector has no early output, which is needed for {purpose}; use the "
            "hybrid-live that comes with torchepd, or one fine-tuned from it"
        )


def shared_step(detector: Detector, sample_rate: int) -> Step:
    """A step, warmed up. It holds no state, so streams with equal detectors share one."""
    # With a hook, or on another device, equal weights do not make it equal.
    if not can_dispatch(detector.anchor, *detector.children()):
        return _warm_step(detector, sample_rate)
    digest = hashlib.blake2b(repr(detector.settings).encode())
    for tensor in detector.state_dict().values():
        digest.update(tensor.numpy().tobytes())
    key = type(detector), digest.digest(), sample_rate
    if (step := _shared.get(key)) is None:
        step = _warm_step(detector, sample_rate)
        if len(_shared) >= MOST_SHARED:
            _shared.clear()
        _shared[key] = step
    return step


def _warm_step(detector: Detector, sample_rate: int) -> Step:
    """It has loaded its kernels, so that no chunk waits for them."""
    with no_autocast(detector.anchor.device):
        step = Step(detector, sample_rate)
        with torch.inference_mode():
            state = step.initial_state(1)
            for _ in range(2):  # a stream's opening, and what follows it
                step.advance(detector.anchor.new_zeros(1, step.sample_rate // 2), state)
    return step


def _joined(own: list[Tensor], unresampled: Tensor, received: int) -> list[Tensor]:
    """The core's state, the input that the resampler still needs, and the samples so far."""
    return own + [unresampled, torch.full([], received, dtype=torch.int64, device="cpu")]  # noqa: RUF005


def _parted(state: list[Tensor]) -> tuple[list[Tensor], Tensor, int]:
    return state[:-2], state[-2], int(state[-1])


def _core_of(detector: Detector) -> HybridCore | DiscreteCore:
    if isinstance(detector, HybridLive):
        return HybridCore(detector)
    if isinstance(detector, DiscreteHMM):
        return DiscreteCore(detector)
    raise ValueError(
        f"{method_of(detector)} looks too far ahead to stream; use hybrid-live or discrete-hmm"
    )
