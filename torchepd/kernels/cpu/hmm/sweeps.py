"""The recursion that sums over paths, in two kinds of numbers.

`QuickSweep` multiplies plain probabilities, and gives up on a row as soon as one state falls far
behind another, which in a left-to-right model is at once. `ExactSweep` takes any row.
"""

import math
from collections.abc import Callable, Iterator

from torchepd.kernels.cpu.hmm.arcs import Arcs
from torchepd.kernels.cpu.hmm.job import Job, Row
from torchepd.kernels.cpu.hmm.scaled import Dual, Duals, Scaled, Scaleds, power_of_two
from torchepd.kernels.llvm.code import REAL, Index, Value, Variable


class Sweep:
    """The forward recursion; with `backward`, from the last frame along reversed arcs.

    Args:
        slopes: carry derivatives along the job's `direction`.
        closed: add the final scores to the last frame's emissions.

    Attributes:
        moved: the paths that reach the present frame, by state.
        weighed: the same times that frame's emissions.
    """

    has_exponents: bool
    side_by_side = 1  # entries that `_move` takes at a time, in a large model

    def __init__(
        self, job: Job, slopes: bool = False, backward: bool = False, closed: bool = True
    ) -> None:
        self.job, self.slopes, self.backward, self.closed = job, slopes, backward, closed
        self.arcs = Arcs(job, backward, self.side_by_side)
        self.weights = Scaleds(job, self.arcs.room, False, self.has_exponents)
        self.moved, self.weighed = self.array(job.blocks), self.array(job.blocks)
        self._scores = job.array(job.blocks)
        self._sums = Duals(job, self.side_by_side, slopes)
        self._offset = Variable(job.code.value(0.0, REAL))  # the log of what was divided out

    def array(self, count: Index) -> Scaleds:
        """Room for `count` vectors of this sweep's numbers."""
        return Scaleds(self.job, count, self.slopes, self.has_exponents)

    def read_arcs(self, row: Row) -> None:
        for entry in self.arcs.read(row):
            self.weights[entry] = self._weight(self.arcs.scores[entry])

    def frames(self, row: Row) -> Iterator[Value]:
        """Loop over the frames, with `weighed` at each."""
        for frame in self._moves(row):
            self._take_in(row, frame)
            yield frame

    def frames_before_weighing(self, row: Row) -> Iterator[Value]:
        """Loop over the frames, with `moved` at each, and `weighed` still at the one before."""
        for frame in self._moves(row):
            yield frame
            self._take_in(row, frame)

    def total(self, terms: Callable[[Index], Scaled]) -> Scaled:
        """A sum over all states, of which `terms` gives a block."""
        top = None
        if self.has_exponents:
            top = self.job.greatest(lambda block: terms(block).exponent, -math.inf)
        self._sums[0] = Dual(self.job.constant(0.0))
        for block in self.job.each_block():
            self._sums[0] += terms(block).over(top)
        return Scaled(self._sums[0].summed(), top)

    def log_likelihood(self) -> Value:
        """After the last frame."""
        return self.total(self.weighed.__getitem__).log() + self._offset.value

    def term(self, entry: Index, source: Index) -> Scaled:
        """The paths along one entry's arcs."""
        return self.weights[entry] * self.weighed.of_state(source)

    def _moves(self, row: Row) -> Iterator[Value]:
        job = self.job
        self._offset.value = 0.0
        for block in job.each_block():
            self.moved[block] = Scaled(Dual(job.constant(1.0)), job.constant(0.0))
        for done in job.until_given_up(0, row.length):
            yield row.length - 1 - done if self.backward else done
            with job.code.when(done + 1 < row.length):
                for block in job.each_block():
                    self._move(block, done)

    def _take_in(self, row: Row, frame: Value) -> None:
        """The initial and final scores count as emissions of the first and last frames."""
        job = self.job
        for block in job.each_block():
            self._scores[block] = job.emissions(row, frame, block)
        ends: list[tuple[str, Index]] = [("initial", 0), ("final", row.length - 1)]
        for name, at in ends[: 1 + self.closed]:
            with job.code.when(frame.equals(at)):
                for block in job.each_block():
                    self._scores[block] += job.end_scores(name, row, block)
        self._prepare()
        for block in job.each_block():
            along = job.tensor("direction").at((row.start + frame) * job.states)
            slope = job.read(along, block, 0.0) if self.slopes else None
            self.weighed[block] = self.moved[block] * self._emission(block, slope)

    def _weight(self, score: Value) -> Scaled:
        return Scaled.exp(score, self.job.precision)

    def _prepare(self) -> None:
        """What comes between reading a frame's scores and `_emission`."""

    def _emission(self, block: Index, slope: Value | None) -> Scaled:
        return Scaled.exp(self._scores[block], self.job.precision, slope)

    def _move(self, block: Index, done: Value) -> None:
        """Set a block of `moved` from `weighed`, after `done + 1` frames."""
        raise NotImplementedError


class ExactSweep(Sweep):
    """Each state has its own exponent, and its terms are summed at that of the greatest."""

    has_exponents = True

    def _move(self, block: Index, done: Value) -> None:
        top = Variable(self.job.constant(-math.inf))
        for entry, source in self.arcs.into(block):
            top.value = self.term(entry, source).exponent.at_least(top.value)
        self._sums[0] = Dual(self.job.constant(0.0))
        for entry, source in self.arcs.into(block):
            self._sums[0] += self.term(entry, source).over(top.value)
        self.moved[block] = Scaled(self._sums[0], top.value)
        # Only now and then, so that exponents seldom have to wait for mantissas.
        with self.job.code.when((done & 15).equals(15)):
            self.moved[block] = self.moved[block].normalised()


class QuickSweep(Sweep):
    """Plain probabilities, of which all states share one scale.

    Emissions under 2^-500 of a frame's best, and arcs under 2^-400, are taken as zero. That is far
    below any rounding error as long as every state stays above 2^-160, and the sweep sees to it.
    """

    has_exponents = False
    side_by_side = 4  # independent sums, so that none waits for its last addition

    def _weight(self, score: Value) -> Scaled:
        weight = super()._weight(score).plain(-400.0).mantissa.value
        return Scaled(Dual((score < 40.0).pick(weight, math.nan)))  # too large an arc gives up

    def _prepare(self) -> None:
        job = self.job
        self._peak = job.greatest(self._scores.__getitem__, -math.inf)
        self._offset.value += self._peak
        with job.code.when(self._leaves(-100, 40)):
            job.give_up_if(self._leaves(-160, 110))
            most = job.greatest(lambda block: self.moved[block].mantissa.value, 0.0)
            shift = Scaled(Dual(most), job.code.value(0.0, REAL)).normalised().exponent
            self._offset.value += shift * math.log(2)
            for block in job.each_block():
                self.moved[block] = Scaled(self.moved[block].mantissa * power_of_two(shift * -1.0))
            job.give_up_if(self._leaves(-100, 40))

    def _emission(self, block: Index, slope: Value | None) -> Scaled:
        scores = self._scores[block] - self._peak
        return Scaled.exp(scores, self.job.precision, slope).plain(-500.0)

    def _move(self, block: Index, done: Value) -> None:
        sums, count = self._sums, min(self.side_by_side, (self.job.few + 1) // 2 or 4)
        for place in range(count):
            sums[place] = Dual(self.job.constant(-0.0))  # adding to this zero costs nothing
        for place, (entry, source) in enumerate(self.arcs.into(block)):
            sums[place % count] += self.term(entry, source).mantissa
        for place in range(count - 1, 0, -1):
            sums[(place - 1) // 2] += sums[place]
        self.moved[block] = Scaled(sums[0])

    def _leaves(self, least: int, most: int) -> Value:
        """Whether a state of `moved` is not between those powers of two."""

        def outside(block: Index) -> Value:
            paths = self.moved[block].mantissa.value
            return self.job.real_lanes(block) & ~((paths > 2.0**least) & (paths < 2.0**most))

        return self.job.anywhere(outside)
