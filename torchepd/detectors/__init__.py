"""The registry of detectors. It imports no torch, so the command line can read it at once."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple


class Method(NamedTuple):
    """Where a method's class is ("module:Class"), and whether weights ship for it.

    Two methods may share a class. `settings` are then the keywords that make the second one.
    """

    location: str
    trained: bool
    summary: str
    settings: Mapping[str, Any] = MappingProxyType({})


DEFAULT = "hybrid"

METHODS = {
    "hybrid": Method("hybrid:Hybrid", True, "neural HMM; exact and fast"),
    "hybrid-large": Method(
        "hybrid_large:HybridLarge", True, "hybrid with a part of Whisper's encoder"
    ),
    "hybrid-xl": Method(
        "hybrid_large:HybridLarge",
        True,
        "hybrid with a larger encoder, for a GPU; the most exact",
        {
            "encoder": "openai/whisper-small",
            "strides": [2] * 8,
            "read": [4, 6, 8],
            "cut_last": False,
        },
    ),
    "hybrid-live": Method("hybrid_live:HybridLive", True, "neural HMM for live streams"),
    "dnhmm": Method("dnhmm:DNHMM", True, "wavelet denoising, MFCC and a 3-state HMM"),
    "hmmseg": Method("hmmseg:HMMseg", True, "MFCC and a 7-state HMM"),
    "two-hmm": Method("two_hmm:TwoHMM", True, "likelihood ratio of a speech and a silence HMM"),
    "two-hmm-adaptive": Method(
        "two_hmm_adaptive:AdaptiveTwoHMM", True, "two-hmm whose silence model follows the noise"
    ),
    "discrete-hmm": Method("discrete_hmm:DiscreteHMM", True, "3-state HMM on four energy symbols"),
    "wavelet-mlr": Method("wavelet_mlr:WaveletMLR", False, "wavelet bands' level over the noise"),
    "voiced": Method("voiced:Voiced", True, "vowels only: energy, voicing and phone models vote"),
    "energy": Method("energy:Energy", False, "short-term energy between two thresholds"),
    "ezc": Method("ezc:EZC", False, "energy, widened by zero crossings"),
    "dnezc": Method("dnezc:DNEZC", False, "ezc after wavelet denoising"),
    "cepstral": Method("cepstral:Cepstral", False, "differential cepstral distance"),
    "mlr": Method("mlr:MLR", False, "Gaussian likelihood ratio by band"),
    "hirsch": Method("hirsch:Hirsch", False, "noise level from histograms by band"),
    "histogram": Method("histogram:Histogram", False, "two Gaussians fitted to log power"),
}

# The name of a paper's method with this suffix stands for that method without our changes.
AS_PUBLISHED = "-as-published"
_PUBLISHED = {
    "dnhmm": "word_hmm:PublishedDNHMM",
    "hmmseg": "word_hmm:PublishedHMMseg",
    "two-hmm": "two_hmm:PublishedTwoHMM",
    "two-hmm-adaptive": "two_hmm:PublishedAdaptiveTwoHMM",
    "discrete-hmm": "discrete_hmm:PublishedDiscreteHMM",
    "wavelet-mlr": "wavelet_mlr:PublishedWaveletMLR",
    "voiced": "voiced:PublishedVoiced",
    "energy": "baselines:PublishedEnergy",
    "ezc": "baselines:PublishedEZC",
    "dnezc": "baselines:PublishedDNEZC",
    "cepstral": "baselines:PublishedCepstral",
    "mlr": "baselines:PublishedMLR",
    "hirsch": "baselines:PublishedHirsch",
    "histogram": "baselines:PublishedHistogram",
}
PUBLISHED = {
    name + AS_PUBLISHED: Method(f"published.{location}", METHODS[name].trained, "its paper's form")
    for name, location in _PUBLISHED.items()
}
NAMED = METHODS | PUBLISHED
