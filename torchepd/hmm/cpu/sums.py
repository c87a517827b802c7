"""The kernels that sum over all paths: forward, and forward-backward."""

import math
from collections.abc import Callable, Iterator

from torchepd.hmm.cpu.code import REAL, Index, Value, Variable
from torchepd.hmm.cpu.job import Arcs, Job, Row
from torchepd.hmm.cpu.scaled import Dual, Duals, Scaled, Scaleds, power_of_two

_RARE = 1e-26  # a smaller posterior is 0: denormal gradients would slow whatever takes them


def likelihoods(job: Job) -> None:
    """`totals` gets each row's log-likelihood."""
    forward = _Sweep(job)
    for row in job.rows():
        for _ in forward.frames(row):
            pass
        forward.set_total(row)


def beliefs(job: Job) -> None:
    """`by_frame` gets each state's probability, given the frames so far."""
    forward = _Sweep(job)
    for row in job.rows():
        job.clear_padding(row)
        for frame in forward.frames(row):
            top, total = forward.total(forward.weighed.__getitem__)
            scale = total.value.at_least(1e-300)  # no path so far: all zero
            share = Dual((~job.broken()).pick(scale, math.nan)).inverse()
            for block in job.each_block():
                belief = forward.weighed[block].over(top) * share
                job.write("by_frame", row.start + frame, block, belief.value)


def expectations(job: Job, count_arcs: bool = False, slopes: bool = False) -> None:
    """`totals`, the posteriors in `by_frame`, and how often each arc is taken in `by_arc`.

    With `slopes`, the last two get their derivatives as the emissions move along `direction`.
    """
    code = job.code
    forward, backward = _Sweep(job, slopes), _Sweep(job, slopes, backward=True)
    past = Scaleds(job, job.frames * job.blocks, slopes)
    counts = _Counts(backward) if count_arcs else None
    for row in job.rows():
        job.clear_padding(row)
        for frame in forward.frames(row):
            for block in job.each_block():
                past[frame * job.blocks + block] = forward.weighed[block]
        is_possible = forward.set_total(row) > -math.inf
        with code.when(job.broken() | ~is_possible):
            blank = job.broken().pick(code.value(math.nan, job.tensor("totals").type), 0.0)
            first = job.tensor("by_frame").at(row.start * job.states)
            job.fill(first, 0, row.length * job.states, blank)
        backward.read_arcs(row)
        with code.when(~job.broken() & is_possible):
            if counts:
                counts.clear()
            for frame in backward.frames_before_weighing(row):
                here = frame * job.blocks
                top, total = backward.total(lambda b, at=here: past[at + b] * backward.moved[b])
                share = total.inverse()
                for block in job.each_block():
                    before, after = past[here + block], backward.moved[block]
                    weight = Scaled(before.mantissa, (before * after).exponent).over(top) * share
                    posterior = weight * after.mantissa
                    kept = (posterior.value > _RARE).pick(posterior.wanted, 0.0)
                    job.write("by_frame", row.start + frame, block, kept)
                    if counts:
                        with code.when(frame + 1 < row.length):
                            counts.add(block, weight)
            if counts:
                counts.write(row)


class _Sweep:
    """The forward recursion; with `backward`, from the last frame along reversed arcs.

    Attributes:
        moved: the paths that reach the present frame, by state.
        weighed: the same times that frame's emissions.
    """

    def __init__(self, job: Job, slopes: bool = False, backward: bool = False) -> None:
        self.job, self.slopes, self.backward = job, slopes, backward
        self.arcs = Arcs(job, backward)
        self.weights = Scaleds(job, self.arcs.room, False)
        self.moved, self.weighed = (Scaleds(job, job.blocks, slopes) for _ in range(2))
        self._sum = Duals(job, 1, slopes)
        if not job.few:
            self._plain_weights = job.array(self.arcs.room)
            self._shares = Duals(job, job.blocks, slopes)

    def read_arcs(self, row: Row) -> None:
        for entry in self.arcs.read(row):
            weight = self.weights[entry] = Scaled.exp(self.arcs.scores[entry], "double")
            if not self.job.few:  # NaN makes the shortcut fail
                plain = weight.mantissa.value * power_of_two(weight.exponent, -500.0)
                self._plain_weights[entry] = (weight.exponent < 64.0).pick(plain, math.nan)

    def frames(self, row: Row) -> Iterator[Value]:
        """Loop over the frames, with `weighed` at each."""
        self.read_arcs(row)
        for frame in self._moves(row):
            self._weigh(row, frame)
            yield frame

    def frames_before_weighing(self, row: Row) -> Iterator[Value]:
        """Loop over the frames, with `moved` at each, and `weighed` still at the one before."""
        for frame in self._moves(row):
            yield frame
            self._weigh(row, frame)

    def total(self, terms: Callable[[Index], Scaled]) -> tuple[Value, Dual]:
        """The exponent and mantissa of a sum over all states; `terms` gives a block of it."""
        top = self._top(terms)
        self._sum[0] = Dual(self.job.constant(0.0))
        for block in self.job.each_block():
            self._sum[0] += terms(block).over(top)
        return top, self._sum[0].summed()

    def set_total(self, row: Row) -> Value:
        """After the last frame, store the row's log-likelihood, and give it as a double."""
        job = self.job
        found = Variable(job.code.value(0.0, REAL))
        job.tensor("totals")[row.number] = 0.0
        with job.code.when(row.length > 0):
            for block in job.each_block():
                final = Scaled.exp(job.end_scores("final", row, block), job.precision)
                self.moved[block] = (self.weighed[block] * final).normalised()
            top, total = self.total(self.moved.__getitem__)
            found.value = total.value.through("log") + top * math.log(2)
            job.set_total(row, found.value)
        return found.value

    def term(self, entry: Index, source: Index) -> Scaled:
        """The paths along one entry's arcs."""
        return self.weights[entry] * self.weighed.of_state(source)

    def _moves(self, row: Row) -> Iterator[Value]:
        job, code = self.job, self.job.code
        for block in job.each_block():
            scores = job.end_scores("final" if self.backward else "initial", row, block)
            self.moved[block] = Scaled.exp(scores, job.precision)
        for done in code.rolled_loop(0, row.length):
            yield row.length - 1 - done if self.backward else done
            with code.when(done + 1 < row.length):
                if job.few:
                    self._move(0)
                    # Left alone for a while, exponents need not wait for mantissas.
                    with code.when((done & 15).equals(15)):
                        self.moved[0] = self.moved[0].normalised()
                else:
                    self._move_many()

    def _weigh(self, row: Row, frame: Value) -> None:
        job = self.job
        for block in job.each_block():
            along = job.tensor("direction").at((row.start + frame) * job.states)
            slope = job.read(along, block, 0.0) if self.slopes else None
            emitted = Scaled.exp(job.emissions(row, frame, block), job.precision, slope)
            self.weighed[block] = self.moved[block] * emitted

    def _move(self, block: Index) -> None:
        """Each state's terms are summed at the exponent of the greatest."""
        top = Variable(self.job.constant(-math.inf))
        for entry, source in self.arcs.into(block):
            top.value = self.term(entry, source).exponent.at_least(top.value)
        self._sum[0] = Dual(self.job.constant(0.0))
        for entry, source in self.arcs.into(block):
            self._sum[0] += self.term(entry, source).over(top.value)
        self.moved[block] = Scaled(self._sum[0], top.value)

    def _move_many(self) -> None:
        """A shortcut: a plain matrix product at one exponent for all states.

        It drops terms 2^430 times smaller than the best state. That can matter only to a state
        that ends up nearly as small, and then its block takes the exact way.
        """
        job = self.job
        top = self._top(self.weighed.__getitem__)
        for block in job.each_block():
            paths = self.weighed[block]
            self._shares[block] = paths.mantissa * power_of_two(paths.exponent - top, -500.0)
        for block in job.each_block():
            self._sum[0] = Dual(job.constant(0.0))
            for entry, source in self.arcs.into(block):
                self._sum[0] += self._shares.of_state(source) * self._plain_weights[entry]
            total = self._sum[0]
            self.moved[block] = Scaled(total, job.real_lanes(block).pick(top, -math.inf))
            with job.code.when((job.real_lanes(block) & ~(total.value > 2.0**-330)).any()):
                self._move(block)
            self.moved[block] = self.moved[block].normalised()

    def _top(self, terms: Callable[[Index], Scaled]) -> Value:
        tops = Variable(self.job.constant(-math.inf))
        for block in self.job.each_block():
            tops.value = terms(block).exponent.at_least(tops.value)
        return tops.value.reduced(Value.at_least)


class _Counts:
    """How often each arc is taken, by the entries of the backward sweep."""

    def __init__(self, backward: _Sweep) -> None:
        self.job, self.backward = backward.job, backward
        self.counts = self.job.array(backward.arcs.room)

    def clear(self) -> None:
        for block in self.job.each_block():
            for entry, _ in self.backward.arcs.into(block):
                self.counts[entry] = 0.0

    def add(self, block: Index, weight: Dual) -> None:
        """A state's posterior is `weight` times its backward sum; each term is an arc's share."""
        exponent = self.backward.moved[block].exponent
        for entry, source in self.backward.arcs.into(block):
            self.counts[entry] += (self.backward.term(entry, source).over(exponent) * weight).wanted

    def write(self, row: Row) -> None:
        job = self.job
        matrix = job.tensor("by_arc").at(row.number * job.states * job.states)
        for block in job.each_block():
            for entry, target in self.backward.arcs.into(block):
                for lane in range(job.few or job.lanes):
                    state = job.code.value(block * job.lanes + lane, row.number.type)
                    with job.code.when(state < job.states):
                        count = self.counts.at(entry).by(1)[lane]
                        matrix[state * job.states + target] = count.to(job.precision)
