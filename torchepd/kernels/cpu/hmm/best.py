"""The kernels of the best path. Scores are doubles, which hours of frames cannot wear down."""

import math
from collections.abc import Iterator

from torchepd.kernels.cpu.hmm.arcs import Arcs
from torchepd.kernels.cpu.hmm.job import Job, Row
from torchepd.kernels.llvm.code import INTEGER, REAL, Array, Index, Type, Value, Variable

MOST_STATES = 2**16  # where each path came from is noted in 16 bits


def best_paths(job: Job) -> None:
    """Viterbi. `by_frame` gets the int64 paths, and `totals` their scores."""
    code, arcs = job.code, Arcs(job)
    scores, moved = job.array(job.blocks), job.array(job.blocks)
    sources = job.array(job.frames * job.blocks, "i8" if job.few else "i16")
    for row in job.rows():
        path = job.tensor("by_frame", "i64").at(row.start)
        job.fill(path, row.length, job.frames, 0)
        job.tensor("totals")[row.number] = 0.0
        for _ in _sweep(job, row, arcs, scores, moved, sources):
            pass
        with code.when(row.length > 0):
            for block in job.each_block():
                scores[block] = scores[block] + job.end_scores("final", row, block)
            best, state = Variable(code.value(-math.inf, REAL)), Variable(code.value(0, INTEGER))
            for last in code.loop(0, job.states):
                _keep_better(best, state, scores.by(1)[last], last)
            job.set_total(row, best.value)
            for back in code.rolled_loop(1, row.length):
                frame = row.length - back
                path[frame] = state.value
                state.value = sources.at(frame * job.blocks).by(1)[state.value].to("i64")
            path[0] = state.value


def best_beliefs(job: Job) -> None:
    """`by_frame` gets the score of the best path into each state, less the best of them."""
    arcs, scores, moved = Arcs(job), job.array(job.blocks), job.array(job.blocks)
    for row in job.rows():
        job.clear_padding(row)
        for frame in _sweep(job, row, arcs, scores, moved, None):
            peak = (~job.broken()).pick(job.greatest(scores.__getitem__, -3e38), math.nan)
            for block in job.each_block():
                job.write("by_frame", row.start + frame, block, scores[block] - peak)


def _sweep(
    job: Job, row: Row, arcs: Arcs, scores: Array, moved: Array, sources: Array | None
) -> Iterator[Value]:
    """Loop over the frames, with `scores` at each, and note where its best paths came from."""
    code = job.code
    for _ in arcs.read(row):
        pass
    for block in job.each_block():
        moved[block] = job.end_scores("initial", row, block)
    for frame in code.rolled_loop(0, row.length):
        for block in job.each_block():
            scores[block] = moved[block] + job.emissions(row, frame, block)
        yield frame
        with code.when(frame + 1 < row.length):
            for block in job.each_block():
                best = Variable(job.constant(-math.inf))
                winner = Variable(code.value(0, Type("i64", job.lanes)))
                for entry, source in arcs.into(block):
                    score = arcs.scores[entry] + scores.by(1)[source]
                    if job.few and source == 0:
                        best.value = score
                    else:
                        _keep_better(best, winner, score, source)
                moved[block] = best.value
                if sources is not None:
                    sources[(frame + 1) * job.blocks + block] = winner.value.to(sources.type.kind)


def _keep_better(best: Variable, winner: Variable, score: Value, state: Index) -> None:
    """Of equals, the first stays."""
    winner.value = (score > best.value).pick(score.code.value(state, INTEGER), winner.value)
    best.value = score.at_least(best.value)
