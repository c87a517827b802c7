"""`hybrid-live`, rearranged to advance a few frames at a time.

A chunk holds so little work that its cost is the number of operators. Constants are therefore
folded into the weights, and state is updated in place, time-major, where it lies.
"""

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor, nn

from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.network import Taps

NEVER = 2**62


class HybridCore(nn.Module):
    """A core (see `step.py`) made from a snapshot of the detector's weights.

    Its state: the samples not yet used up, the running sums of the bands, the HMM's belief, and
    each layer's past inputs.
    """

    def __init__(self, detector: HybridLive) -> None:
        super().__init__()
        self.hop, self.stride = detector.hop, detector.stride
        self.delay, self.lag = detector.delay, detector.lag
        self.threshold = detector.threshold
        self.decay = detector.contrast.decay
        self.never = NEVER
        self.many_rows = 384  # from here on, a convolution's speed pays for its slow start
        self.tile = 256  # frames whose spectra fit a CPU's cache
        self.period = 16  # steps for which the layers' buffers have room, before they slide
        with torch.no_grad():
            self._take_front_end(detector)
            offset = self._take_layers(detector)
            self._take_hmm(detector, offset)

    def _take_front_end(self, detector: HybridLive) -> None:
        mel, stem = detector.log_mel, detector.network.stem.weight.T
        self.size, self.overhang, self.first_bins = mel.size, mel.overhang, mel.first_bins
        self.spectra, self.spacing, self.beyond = detector.contrast.stride, mel.hop, mel.beyond
        self.window = mel.window.clone()
        self.blocks = [block.clone() for block in (mel.low, mel.middle, mel.high)]
        tall = [
            nn.functional.pad(block, [0, 0, first, mel.size + 2 - first - len(block)])
            for first, block in zip(self.first_bins, self.blocks, strict=True)
        ]
        self.bank = torch.cat(tall, 1)
        self.bands = self.bank.shape[1]
        self.faint = stem.new_tensor(1e-20)
        self.tiny = stem.new_tensor(1e-30)
        outline = detector.contrast.outline
        rise, shape, flags = stem.split([self.spectra * self.bands, outline.shape[1], self.spectra])
        self.of_rise = (rise / 3).contiguous()
        self.of_mean = outline @ shape
        self.of_flags = flags.contiguous()

    def _take_layers(self, detector: HybridLive) -> Tensor:
        """Biases cost no operator: relu(x + b) is max(x, -b) + b, and each b is carried ahead."""
        offset = detector.network.stem.bias.clone()
        self.width = len(offset)
        self.kernels: list[Tensor] = []
        self.filters: list[Tensor] = []  # the kernels again, as a convolution takes them
        self.floors: list[Tensor] = []
        self.dilations: list[int] = []
        self.reaches: list[int] = []
        for layer in cast(Iterable[Taps], detector.network.layers):
            kernel = layer.weight.T.reshape(layer.taps, self.width, self.width).contiguous()
            self.kernels.append(kernel)
            self.filters.append(
                layer.weight.reshape(self.width, -1, 1, self.width).permute(0, 3, 1, 2)
            )
            self.floors.append(-offset)
            self.dilations.append(layer.dilation)
            self.reaches.append(layer.reach)
            offset = offset + layer.bias + offset @ kernel.sum(0)
        return offset

    def _take_hmm(self, detector: HybridLive, offset: Tensor) -> None:
        """Fixed-lag smoothing as one forward recursion.

        Beside the forward probabilities, the belief holds for each of the last `lag` frames the
        share of them whose paths were in speech there.
        """
        head, durations = detector.network.head, detector.durations
        speech, moves = durations.routes[0], durations.log_transitions().exp()
        weights = torch.cat([durations.log_weight.exp().view(1), speech[4:]]).repeat(self.stride)
        self.last_floor = -offset
        self.head = (head.weight.T * weights / 4).contiguous()
        self.head_bias = (head.bias + head.weight @ offset) * weights / 4
        routes = durations.routes.repeat(1, self.lag + 1) * 4
        self.routes = torch.block_diag(*[routes] * self.stride)

        states = len(speech)
        size = states * (self.lag + 1)
        self.moves = moves.new_zeros(size, size)
        self.moves[:states, :states] = moves
        self.readout = moves.new_zeros(size, 2)
        self.readout[:states, 0] = 1.0
        self.readout[-states:, 1] = 1.0 if self.lag else speech
        for at in range(0, size - states, states):
            onward = moves if at else speech.unsqueeze(1) * moves
            self.moves[at : at + states, at + states : at + 2 * states] = onward

    def initial_state(self, batch: int) -> list[Tensor]:
        state = [
            self.window.new_zeros(batch, self.overhang),
            self.window.new_zeros(batch, self.bands + 1),
            self.readout[:, 0].repeat(batch, 1),
        ]
        for layer, floor in enumerate(self.floors):
            state.append(floor.repeat(self.reaches[layer] + self.period, batch, 1))
        return state

    def forward(
        self, samples: Tensor, before: int, last: bool, state: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        step = self.stride * self.hop
        received = before + samples.shape[1]
        first = max(before - self.beyond, 0) // step
        stop = max(received - self.beyond, 0) // step
        pending = torch.cat([state[0], samples], 1)
        end = self.never
        if last:
            end = received
            stop = (received + self.lag * self.hop + step - 1) // step + self.delay
            pending = nn.functional.pad(pending, [0, stop * step + self.beyond - received])

        totals: list[Tensor] = []
        while first < stop:
            steps = min(stop - first, self.period - first % self.period)
            hidden = self._stem(pending, first, steps, end, state)
            self._layers(hidden, first % self.period, steps, state)
            self._smooth(hidden, first, steps, end, state, totals)
            pending = pending.narrow(1, steps * step, pending.shape[1] - steps * step)
            first += steps
            if first % self.period == 0:
                self._slide(state)
        state[0] = pending

        if len(totals) == 0:
            probs = samples.new_zeros(samples.shape[0], 0)
        else:
            whole, speech = torch.stack(totals, 2).unbind(1)
            probs = (speech / whole).clamp_max_(1.0)
        return probs, probs > self.threshold

    def _stem(
        self, pending: Tensor, first: int, steps: int, end: int, state: list[Tensor]
    ) -> Tensor:
        """`LogMel`, `Contrast` and the first layer: `(steps * batch, width)`."""
        batch = pending.shape[0]
        shape = [steps, batch, self.spectra, self.size]
        frames = pending.as_strided(
            shape, [self.stride * self.hop, pending.stride(0), self.spacing, 1]
        )
        power, offsets = self._spectra(frames)
        power = power.view(steps, batch, self.spectra, self.bands)
        total = power.sum(3, keepdim=True)
        heard = torch.add(self.faint, offsets, alpha=1e-11).view_as(total).lt_(total)
        start = first * self.stride * self.hop - self.overhang
        if start < 0 or end < self.never:
            starts = torch.arange(steps * self.spectra, device=heard.device) * self.spacing + start
            heard *= ((starts >= 0) & (starts + self.size <= end)).view(steps, 1, self.spectra, 1)
        bands = power.add_(total, alpha=1e-7).add_(self.tiny).log_().mul_(heard)

        sums = torch.cat([bands, heard], 3).sum(2)
        running = state[1]
        for row in sums.unbind(0):
            running = row.add_(running, alpha=self.decay)
        state[1] = running
        levels, counts = sums.split_with_sizes([self.bands, 1], 2)
        mean = levels / counts.clamp_min(1e-3)
        rise = bands.sub_(mean.unsqueeze(2)).mul_(heard).clamp_(-15.0, 15.0)
        flags = heard.view(-1, self.spectra)
        hidden = torch.mm(rise.view(steps * batch, -1), self.of_rise).addmm_(flags, self.of_flags)
        outline = mean.view(-1, self.bands).mul_(flags.amax(1, keepdim=True))
        return hidden.addmm_(outline, self.of_mean)

    def _spectra(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The bands' powers `(all frames, bands)`, and the power at 0 Hz `(all frames, 1)`."""
        if frames.numel() <= self.tile * self.size or not frames.is_cpu:
            return self._spectra_of_tile(frames)
        powers: list[Tensor] = []
        offsets: list[Tensor] = []
        for step in frames.unbind(0):
            for tile in step.split(self.tile // self.spectra):
                power, offset = self._spectra_of_tile(tile)
                powers.append(power)
                offsets.append(offset.clone())  # lets the next tile have the same memory
        return torch.cat(powers), torch.cat(offsets)

    def _spectra_of_tile(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        windowed = torch.mul(frames, self.window, out=frames.new_empty(frames.shape))
        parts = torch.view_as_real(torch.fft.rfft(windowed)).view(-1, self.size + 2)
        parts.mul_(parts)
        if parts.shape[0] <= 16:  # one wasteful product beats three lean ones
            return torch.mm(parts, self.bank), parts.narrow(1, 0, 1)
        products = [
            torch.mm(parts.narrow(1, self.first_bins[at], block.shape[0]), block)
            for at, block in enumerate(self.blocks)
        ]
        return torch.cat(products, 1), parts.narrow(1, 0, 1)

    def _layers(self, hidden: Tensor, at: int, steps: int, state: list[Tensor]) -> None:
        """Add each layer's output to `hidden`. Its taps are strided views of its buffer."""
        rows, width = hidden.shape[0], self.width
        slab = rows // steps * width
        for layer, kernel in enumerate(self.kernels):
            past = state[3 + layer]
            now = past.as_strided([rows, width], [width, 1], (at + self.reaches[layer]) * slab)
            torch.maximum(hidden, self.floors[layer], out=now)
            if rows < self.many_rows:
                strides = [self.dilations[layer] * slab, width, 1]
                taps = past.as_strided([kernel.shape[0], rows, width], strides, at * slab)
                hidden.addbmm_(taps, kernel)
            else:
                image = past.narrow(0, at, steps + self.reaches[layer]).unsqueeze(0)
                dilation = [self.dilations[layer], 1]
                out = torch.conv2d(
                    image.permute(0, 3, 1, 2), self.filters[layer], dilation=dilation
                )
                hidden.add_(out.permute(0, 2, 3, 1).reshape(rows, width))

    def _slide(self, state: list[Tensor]) -> None:
        for layer, reach in enumerate(self.reaches):
            past = state[3 + layer]
            kept = past.narrow(0, self.period, reach)
            past.narrow(0, 0, reach).copy_(kept if reach <= self.period else kept.clone())
        state[1] = state[1] + self.faint  # digital silence must not decay into slow denormals

    def _smooth(
        self,
        hidden: Tensor,
        first: int,
        steps: int,
        end: int,
        state: list[Tensor],
        totals: list[Tensor],
    ) -> None:
        """Append `(batch, 2)` for each frame settled: the weight of all paths, and of speech."""
        scores = torch.addmm(self.head_bias, torch.maximum(hidden, self.last_floor), self.head)
        emissions = torch.mm(scores.tanh_(), self.routes).exp_()
        belief = state[2]
        batch, size = belief.shape
        frames = (end + self.hop - 1) // self.hop
        origin = (first - self.delay) * self.stride
        for frame in range(max(origin, 0), min(origin + steps * self.stride, frames + self.lag)):
            belief = torch.mm(belief, self.moves)
            if frame < frames:
                step, phase = (frame - origin) // self.stride, (frame - origin) % self.stride
                at = (step * batch * self.stride + phase) * size
                belief.mul_(emissions.as_strided([batch, size], [self.stride * size, 1], at))
            total = torch.mm(belief, self.readout)
            if frame % 4 == 3:
                belief.div_(total.narrow(1, 0, 1))
            if frame >= self.lag:
                totals.append(total)
        state[2] = belief
