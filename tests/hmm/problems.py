"""Random HMMs for the tests."""

import itertools
import math

import torch
from hmmlearn.hmm import GaussianHMM

from torchepd import hmm
from torchepd.hmm import operators, plain
from torchepd.hmm.trellis import checked
from torchepd.kernels.triton import hmm as triton

FUNCTIONS = [hmm.forward, hmm.posteriors, hmm.viterbi]


def problem(batch, frames, states, *, seed=0, per_row=False, forbid=0.0, dtype=torch.float64):
    """Emissions, transitions, initial, lengths and final, with NaN in the padding."""
    rng = torch.Generator().manual_seed(seed)

    def draw(*shape):
        values = 2 * torch.randn(shape, generator=rng, dtype=dtype)
        return values.masked_fill(torch.rand(shape, generator=rng) < forbid, -math.inf)

    lead = (batch,) if per_row else ()
    lengths = torch.randint(1, frames + 1, (batch,), generator=rng)
    lengths[0] = frames
    emissions = 2 * torch.randn(batch, frames, states, generator=rng, dtype=dtype)
    emissions[torch.arange(frames) >= lengths[:, None]] = math.nan
    return emissions, draw(*lead, states, states), draw(*lead, states), lengths, draw(*lead, states)


def every_path(scores, arcs, initial):
    """Each path through `(frames, states)` log-scores, with its probability."""
    for path in itertools.product(range(len(arcs)), repeat=len(scores)):
        moves = math.prod(arcs[a, b] for a, b in itertools.pairwise(path))
        yield path, initial[path[0]] * moves * math.exp(scores[range(len(path)), path].sum())


def in_hmmlearn(model):
    """An `HMM` of one Gaussian a state."""
    theirs, covariances = GaussianHMM(model.outputs, "full"), model.emissions.covariances()[:, 0]
    theirs.startprob_ = model.log_initial().double().softmax(0).numpy()
    theirs.transmat_ = model.log_transitions().double().softmax(1).numpy()
    theirs.means_ = model.emissions.means[:, 0].double().numpy()
    theirs.covars_ = ((covariances + covariances.mT) / 2).double().numpy()
    return theirs


def tensors(result):
    return result if isinstance(result, tuple) else (result,)


def viterbi_is_right():
    args = problem(4, 9, 2)
    torch.testing.assert_close(hmm.viterbi(*args), plain.best_paths(checked(*args)))


def send_to_triton(monkeypatch):
    """Have CPU tensors go the way of CUDA's."""

    def compute(name, trellis, *options):
        return triton.stand_in(getattr(plain, name), trellis, *options)

    monkeypatch.setattr(operators.cpu, "at_once", lambda *_: None)
    monkeypatch.setattr(operators, "_compute", compute)
    monkeypatch.setattr(triton, "_failed", set())
