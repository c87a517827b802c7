"""`hybrid-xl` on a small encoder of random weights, for the tests that run every detector.

Its settings and its code are the shipped detector's, and it finds speech by `hybrid`'s network.
"""

import functools
import shutil

import pytest
import torch

from torchepd import checkpoints
from torchepd.detectors import METHODS, hybrid_large
from torchepd.detectors.neural.whisper_weights import encoder_weights

NAME, WIDTH = "hybrid-xl", 64
SHIPPED = pytest.param(checkpoints.WEIGHTS / f"{NAME}.safetensors", id=f"shipped-{NAME}")


@functools.cache
def random_weights():
    shapes = {"conv1": (WIDTH, 80, 3), "conv2": (WIDTH, WIDTH, 3), "embed_positions": (1500, WIDTH)}
    for layer in range(8):
        parts = {f"self_attn.{x}_proj": (WIDTH, WIDTH) for x in ("q", "k", "v", "out")}
        parts |= {"self_attn_layer_norm": (WIDTH,), "final_layer_norm": (WIDTH,)}
        parts |= {"fc1": (2 * WIDTH, WIDTH), "fc2": (WIDTH, 2 * WIDTH)}
        shapes |= {f"layers.{layer}.{name}": shape for name, shape in parts.items()}
    draw = functools.partial(torch.randn, generator=torch.Generator().manual_seed(0))
    weights = {
        f"{name}.weight": draw(shape) / 10 + (len(shape) == 1) for name, shape in shapes.items()
    }
    return weights | {f"{name}.bias": draw(shape[0]) / 10 for name, shape in shapes.items()}


def _swap_encoder(patch):
    small = METHODS[NAME].settings["encoder"]
    patch.setattr(
        hybrid_large,
        "encoder_weights",
        lambda model: random_weights() if model == small else encoder_weights(model),
    )


@pytest.fixture(scope="session")
def small_checkpoints(tmp_path_factory):
    from recipes.encoding import started_from  # Lightning is slow to import

    folder = shutil.copytree(checkpoints.WEIGHTS, tmp_path_factory.mktemp("small") / "weights")
    with pytest.MonkeyPatch.context() as patch, torch.random.fork_rng(devices=[]):
        _swap_encoder(patch)
        torch.manual_seed(0)
        detector = started_from(checkpoints.load("hybrid"), **METHODS[NAME].settings)
        for weights in detector.network.head.parameters():
            weights.data *= 2  # its scores are averaged with the listener's
        checkpoints.save(detector, folder / f"{NAME}.safetensors", credits="random weights")
    return folder


@pytest.fixture
def small_encoder(small_checkpoints, monkeypatch):
    """The name `hybrid-xl` stands for the small one."""
    _swap_encoder(monkeypatch)
    monkeypatch.setattr(checkpoints, "WEIGHTS", small_checkpoints)


@pytest.fixture(autouse=True)
def small_encoder_by_name(request):
    """So it does in each test that has the name as a parameter. `SHIPPED` is the real one."""
    parameters = request.node.callspec.params.values() if hasattr(request.node, "callspec") else ()
    if any(isinstance(value, str) and value == NAME for value in parameters):
        request.getfixturevalue("small_encoder")
