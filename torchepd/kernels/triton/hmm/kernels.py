# mypy: allow-untyped-defs
"""The Triton kernels. Scores are float64 logarithms; `exp` and `log` run in the tensors' precision.

Every tensor is contiguous. A stride is 0 for what all rows share. A walker goes through one chunk
of one row in one direction; direction 1 runs from the row's last frame along reversed arcs.

Compile-time sizes, all powers of two:
    WIDTH: holds the states.
    SOURCES: states whose arcs are taken at a time; `WIDTH`, unless that many would not fit.
    GROUP: walkers, rows or frames that one program takes.
"""

import triton
import triton.language as tl

# NaN can be no global: at each launch, Triton requires a global to equal its earlier value.
INF = tl.constexpr(float("inf"))
_SIZES = ["count", "rows", "frames", "states", "chunks", "size", "stride", "other_stride"]


def _kernel(function):
    """Compiled once for all sizes."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return triton.jit(function, do_not_specialize=[name for name in names if name in _SIZES])


@triton.jit
def _group(GROUP: tl.constexpr):
    return tl.program_id(0).to(tl.int64) * GROUP + tl.arange(0, GROUP)


@triton.jit
def _load(addresses, mask):
    """Scores, with -inf for NaN and +inf, which a GPU's maximum does not hand on; and where."""
    scores = tl.load(addresses, mask=mask, other=-INF).to(tl.float64)
    return tl.where(scores < INF, scores, -INF), tl.where(scores < INF, 0, 1)


@triton.jit
def _total(scores, PRECISION: tl.constexpr, BEST: tl.constexpr):
    """The maximum or the log-sum-exp along axis 1."""
    peak = tl.max(scores, 1)
    if not BEST:
        shares = scores - tl.expand_dims(tl.where(peak > -INF, peak, 0.0), 1)
        shares = tl.exp(shares.to(PRECISION))
        peak += tl.log(tl.maximum(tl.sum(shares, 1), 1.0)).to(tl.float64)
    return peak


@_kernel
def sweep(
    emissions, transitions, lengths, starts, ends, history, origins,
    count, rows, frames, states, chunks, size, stride,
    WIDTH: tl.constexpr, SOURCES: tl.constexpr, GROUP: tl.constexpr,
    BEST: tl.constexpr, KEEP: tl.constexpr,
):  # fmt: skip
    """Walk from `starts` to `ends`, `(directions, rows, chunks, states)`; a broken chunk ends NaN.

    No move follows a row's last frame. `KEEP` is one of:
        "transfers": a walker starts from each state alone, and `ends` has that axis too.
        "scores": `history`, `(directions, rows, frames, states)`, gets those that reach each frame.
        "sources": it gets where the best path into each state of the next frame comes from, and
            `origins`, like `ends`, the same across the whole chunk.
        "nothing".
    """
    PRECISION: tl.constexpr = emissions.dtype.element_ty
    walker, state, some = _group(GROUP), tl.arange(0, WIDTH)[None, :], tl.arange(0, SOURCES)
    real = (walker < count)[:, None] & (state < states)
    own = walker[:, None] * states + state
    if KEEP == "transfers":
        scores = tl.where(state == (walker % states)[:, None], 0.0, -INF).to(tl.float64)
        broken = tl.zeros([GROUP, WIDTH], tl.int32)
        walker = walker // states
    else:
        scores, broken = _load(starts + own, real)
    lane, first = (walker // chunks)[:, None], (walker % chunks * size)[:, None]
    row, backward = lane % rows, lane >= rows
    length = tl.load(lengths + row)
    source_stride = tl.where(backward, 1, states)[:, :, None]
    arcs_at = transitions + (row * stride + state * tl.where(backward, states, 1))[:, None, :]
    arcs_at += some[None, :, None] * source_stride
    arcs, bad = _load(arcs_at, real[:, None, :] & (some < states)[None, :, None])
    broken |= tl.max(bad, 1)
    origin = state + tl.zeros([GROUP, WIDTH], tl.int32)

    for step in range(size):
        done = first + step
        live, moves = real & (done < length), real & (done + 1 < length)
        frame = tl.where(backward, length - 1 - done, done)
        kept_at = history + (lane * frames + frame) * states + state
        if KEEP == "scores":
            tl.store(kept_at, scores, mask=live)
        emitted, bad_frame = _load(emissions + (row * frames + frame) * states + state, live)
        scores, broken = tl.where(live, scores + emitted, scores), broken | bad_frame

        if SOURCES == WIDTH:
            paths = scores[:, :, None] + arcs
            moved = _total(paths, PRECISION, BEST)
            if KEEP == "sources":
                source = tl.argmax(paths, 1)
        else:
            moved = tl.full([GROUP, WIDTH], -INF, tl.float64)
            source = tl.zeros([GROUP, WIDTH], tl.int32)
            for start in range(0, states, SOURCES):
                inside = real[:, None, :] & (start + some < states)[None, :, None]
                part, bad_part = _load(arcs_at + start * source_stride, inside)
                picked = start + some[None, :] + tl.zeros([GROUP, SOURCES], tl.int32)
                paths = tl.gather(scores, picked, 1)[:, :, None] + part
                more, broken = _total(paths, PRECISION, BEST), broken | tl.max(bad_part, 1)
                if KEEP == "sources":
                    source = tl.where(more > moved, start + tl.argmax(paths, 1), source)
                moved = _total(tl.permute(tl.join(moved, more), (0, 2, 1)), PRECISION, BEST)
        scores = tl.where(moves, moved, scores)
        if KEEP == "sources":
            tl.store(kept_at, source, mask=moves)
            origin = tl.where(moves, tl.gather(origin, source, 1), origin)

    tl.store(ends + own, tl.where(broken > 0, float("nan"), scores), mask=real)
    if KEEP == "sources":
        tl.store(origins + own, origin, mask=real)


@_kernel
def join(
    initial, final, transfers, starts, count, rows, states, chunks, stride, other_stride,
    WIDTH: tl.constexpr, GROUP: tl.constexpr, BEST: tl.constexpr, CHUNKED: tl.constexpr,
):  # fmt: skip
    """Find each chunk's `starts`, from its row's and the `transfers` of the chunks before it."""
    lane, state = _group(GROUP)[:, None], tl.arange(0, WIDTH)[None, :]
    real, row = (lane < count) & (state < states), lane % rows
    scores = tl.where(
        lane < rows,
        tl.load(initial + row * stride + state, mask=real, other=-INF),
        tl.load(final + row * other_stride + state, mask=real, other=-INF),
    ).to(tl.float64)
    tl.store(starts + lane * chunks * states + state, scores, mask=real)
    if CHUNKED:
        scores = tl.where(scores < INF, scores, -INF)
        for chunk in range(chunks - 1):
            own = (lane * chunks + chunk) * states + state
            at = transfers + own[:, :, None] * states + state[:, None, :]
            across = _load(at, real[:, :, None] & real[:, None, :])[0]
            scores = _total(scores[:, :, None] + across, initial.dtype.element_ty, BEST)
            tl.store(starts + own + states, scores, mask=real)


@_kernel
def finish(
    ends, final, lengths, origins, totals, closings, rows, states, chunks, stride,
    WIDTH: tl.constexpr, GROUP: tl.constexpr, BEST: tl.constexpr, TRACE: tl.constexpr,
):  # fmt: skip
    """Each row's total; with `TRACE`, also the best path's state at the end of each chunk."""
    row, state = _group(GROUP), tl.arange(0, WIDTH)[None, :]
    real = (row < rows)[:, None] & (state < states)
    ends += row[:, None] * chunks * states + state
    scores, broken = _load(final + row[:, None] * stride + state, real)
    last = _load(ends + (chunks - 1) * states, real)[0]
    scores += last
    closing = tl.argmax(scores, 1)
    for back in range(chunks):
        chunk = chunks - 1 - back
        broken |= _load(ends + chunk * states, real)[1]
        if TRACE:
            own = row * chunks + chunk
            tl.store(closings + own, closing, mask=row < rows)
            closing = tl.load(origins + own * states + closing, mask=row < rows, other=0)
    total = tl.where(
        tl.max(broken, 1) > 0, float("nan"), _total(scores, totals.dtype.element_ty, BEST)
    )
    length = tl.load(lengths + row, mask=row < rows, other=0)
    tl.store(totals + row, tl.where(length > 0, total, 0.0), mask=row < rows)


@_kernel
def trace(
    sources, closings, lengths, paths, count, frames, states, chunks, size, GROUP: tl.constexpr
):
    """Follow the best path back through each chunk."""
    walker = _group(GROUP)
    real, row = walker < count, walker // chunks
    length = tl.load(lengths + row, mask=real, other=0)
    state = tl.load(closings + walker, mask=real, other=0)
    last = walker % chunks * size + size - 1
    for back in range(size):
        frame = last - back
        at, moves = row * frames + frame, frame + 1 < length
        state = tl.where(moves, tl.load(sources + at * states + state, mask=moves, other=0), state)
        tl.store(paths + at, tl.where(frame < length, state, 0), mask=real & (frame < frames))


@_kernel
def weigh(
    emissions, history, lengths, totals, found, count, frames, states,
    WIDTH: tl.constexpr, GROUP: tl.constexpr, BEST: tl.constexpr, BOTH_WAYS: tl.constexpr,
):  # fmt: skip
    """Each frame's probabilities; or for `BEST` its scores, less the best of them."""
    frame, state = _group(GROUP)[:, None], tl.arange(0, WIDTH)[None, :]
    real, row = (frame < count) & (state < states), frame // frames
    live = real & (frame % frames < tl.load(lengths + row, mask=frame < count, other=0))
    own = frame * states + state
    scores = _load(emissions + own, live)[0]
    past = _load(history + own, live)[0]
    scores += past
    if BOTH_WAYS:
        future = _load(history + (frame + count) * states + state, live)[0]
        scores += future
    peak = tl.max(scores, 1)[:, None]
    shares = (scores - tl.where(peak > -INF, peak, 0.0)).to(found.dtype.element_ty)
    if not BEST:
        shares = tl.exp(shares)
        shares /= tl.maximum(tl.sum(shares, 1), 1.0)[:, None]
        shares = tl.where(shares > 1e-26, shares, 0.0)
    total = tl.load(totals + row, mask=frame < count, other=0.0)
    tl.store(
        found + own, tl.where(live, tl.where(total == total, shares, float("nan")), 0.0), mask=real
    )


@_kernel
def count_arcs(
    emissions, transitions, history, posteriors, lengths, counts,
    frames, states, chunks, size, stride,
    WIDTH: tl.constexpr, SOURCES: tl.constexpr, GROUP: tl.constexpr,
):  # fmt: skip
    """`(rows, chunks, states, states)`: a state's posterior is shared among the arcs into it."""
    walker = tl.program_id(0).to(tl.int64)
    row, first = walker // chunks, walker % chunks * size
    source = tl.program_id(1) * SOURCES + tl.arange(0, SOURCES)
    target = tl.arange(0, WIDTH)
    arc = source[:, None] * states + target[None, :]
    real = (source < states)[:, None] & (target < states)[None, :]
    arcs = _load(transitions + row * stride + arc, real)[0]
    stop = tl.minimum(first + size, tl.load(lengths + row) - 1)
    taken = tl.zeros([SOURCES, WIDTH], tl.float64)
    for step in range(0, size, GROUP):
        frame = first + step + tl.arange(0, GROUP)[:, None]
        here = (row * frames + frame) * states
        leaves = (frame < stop) & (source < states)[None, :]
        enters = (frame < stop) & (target < states)[None, :]
        before = _load(history + here + source[None, :], leaves)[0]
        emitted = _load(emissions + here + source[None, :], leaves)[0]
        after = _load(history + here + states + target[None, :], enters)[0]
        weight = tl.load(posteriors + here + states + target[None, :], mask=enters, other=0.0)
        share = (before + emitted)[:, :, None] + arcs[None, :, :]
        share -= tl.where(after > -INF, after, 0.0)[:, None, :]
        share = tl.exp(tl.minimum(share, 0.0).to(weight.dtype)) * weight[:, None, :]
        taken += tl.sum(share, 0).to(tl.float64)
    tl.store(counts + walker * states * states + arc, taken, mask=real)
