"""The kernels that sum over all paths: forward, and forward-backward."""

import math

from torchepd.kernels.cpu.hmm.job import Job, Row
from torchepd.kernels.cpu.hmm.scaled import Dual, Scaled, Scaleds
from torchepd.kernels.cpu.hmm.sweeps import Sweep
from torchepd.kernels.llvm.code import Index, Value

_RARE = 1e-26  # a smaller posterior is 0: denormal gradients would slow whatever takes them


def likelihoods(job: Job, sweep: type[Sweep]) -> None:
    """`totals` gets each row's log-likelihood."""
    forward = sweep(job)
    for row in job.rows():
        forward.read_arcs(row)
        for _ in forward.frames(row):
            pass
        job.set_total(row, forward.log_likelihood())


def beliefs(job: Job, sweep: type[Sweep]) -> None:
    """`by_frame` gets each state's probability, given the frames so far."""
    forward = sweep(job, closed=False)
    for row in job.rows():
        job.clear_padding(row)
        forward.read_arcs(row)
        for frame in forward.frames(row):
            total = forward.total(forward.weighed.__getitem__)
            scale = total.mantissa.value.at_least(1e-300)  # no path so far: all zero
            share = Dual((~job.broken()).pick(scale, math.nan)).inverse()
            for block in job.each_block():
                belief = forward.weighed[block].over(total.exponent) * share
                job.write("by_frame", row.start + frame, block, belief.value)


def expectations(
    job: Job, sweep: type[Sweep], count_arcs: bool = False, slopes: bool = False
) -> None:
    """`totals`, the posteriors in `by_frame`, and how often each arc is taken in `by_arc`.

    With `slopes`, the last two get their derivatives as the emissions move along `direction`.
    """
    code = job.code
    forward, backward = sweep(job, slopes), sweep(job, slopes, backward=True)
    past = forward.array(job.frames * job.blocks)
    counts = _Counts(backward) if count_arcs else None
    for row in job.rows():
        job.clear_padding(row)
        forward.read_arcs(row)
        backward.read_arcs(row)
        for frame in forward.frames(row):
            for block in job.each_block():
                past[frame * job.blocks + block] = forward.weighed[block]
        likelihood = forward.log_likelihood()
        job.set_total(row, likelihood)
        has_paths = (row.length > 0) & (likelihood > -math.inf) & ~job.broken()
        with code.when(~has_paths):
            blank = job.broken().pick(code.value(math.nan, job.tensor("totals").type), 0.0)
            own = job.tensor("by_frame").at(row.start * job.states)
            job.fill(own, 0, row.length * job.states, blank)
        with code.when(has_paths):
            if counts:
                counts.clear()
            for frame in backward.frames_before_weighing(row):
                _join(row, frame, past, backward, counts)
            if counts:
                counts.write(row)


def _join(row: Row, frame: Value, past: Scaleds, backward: Sweep, counts: "_Counts | None") -> None:
    """One frame's posteriors, from the paths up to it and those after it."""
    job, future = backward.job, backward.moved
    at = frame * job.blocks
    total = backward.total(lambda block: past[at + block] * future[block])
    share = total.mantissa.inverse()
    for block in job.each_block():
        exponent = (past[at + block] * future[block]).exponent
        weight = Scaled(past[at + block].mantissa, exponent).over(total.exponent) * share
        posterior = weight * future[block].mantissa
        kept = (posterior.value > _RARE).pick(posterior.wanted, 0.0)
        job.write("by_frame", row.start + frame, block, kept)
        if counts:
            with job.code.when(frame + 1 < row.length):
                counts.add(block, weight)


class _Counts:
    """How often each arc is taken, by the entries of the backward sweep."""

    def __init__(self, backward: Sweep) -> None:
        self.job, self.backward, self.arcs = backward.job, backward, backward.arcs
        self.counts = self.job.array(self.arcs.room)

    def clear(self) -> None:
        for entry in self.arcs.entries():
            self.counts[entry] = 0.0

    def add(self, block: Index, weight: Dual) -> None:
        """A state's posterior is `weight` times its backward sum; each term is an arc's share."""
        exponent = self.backward.moved[block].exponent
        for entry, source in self.arcs.into(block):
            self.counts[entry] += (self.backward.term(entry, source).over(exponent) * weight).wanted

    def write(self, row: Row) -> None:
        job, code = self.job, self.job.code
        matrix = job.tensor("by_arc").at(row.number * job.states * job.states)
        for block in job.each_block():
            for entry, target in self.arcs.into(block):
                for lane in code.rolled_loop(0, job.few or job.lanes):
                    with code.when(self.arcs.scores.at(entry).by(1)[lane] > -math.inf):
                        count = self.counts.at(entry).by(1)[lane].to(job.precision)
                        matrix[(lane + block * job.lanes) * job.states + target] = count
