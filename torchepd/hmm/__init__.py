"""Hidden Markov models over padded batches: inference, emissions, topologies and Baum-Welch."""

from torchepd.hmm.baum_welch import BaumWelch
from torchepd.hmm.emissions import Categorical, GaussianMixture
from torchepd.hmm.inference import forward, posteriors, viterbi
from torchepd.hmm.model import HMM
from torchepd.hmm.topologies import Topology, ergodic, left_to_right

__all__ = [
    "HMM",
    "BaumWelch",
    "Categorical",
    "GaussianMixture",
    "Topology",
    "ergodic",
    "forward",
    "left_to_right",
    "posteriors",
    "viterbi",
]
