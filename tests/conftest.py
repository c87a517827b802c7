import functools
import re

import pytest
import torch
from hypothesis import settings

from tests.servers import bucket, s3_server, web  # noqa: F401
from tests.simulated import plugged_in
from tests.small_encoder import small_checkpoints, small_encoder, small_encoder_by_name  # noqa: F401
from torchepd.detectors.neural import whisper_weights

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["cpu", "simulated", pytest.param("cuda", marks=needs_cuda)])
def any_device(request):
    """`device`, and the simulated one too, whose operators are slow."""
    if request.param == "simulated":
        return request.getfixturevalue("simulated").device
    return torch.device(request.param)


@pytest.fixture
def simulated():
    """The `Hardware` of a stand-in for a GPU; `simulated.device` is where to send tensors."""
    with plugged_in() as hardware:
        yield hardware


@functools.cache
def whisper_is_out_of_reach(model):
    from huggingface_hub.errors import LocalEntryNotFoundError

    try:
        whisper_weights.encoder_weights(model)
    except OSError as error:
        if isinstance(error.__cause__, LocalEntryNotFoundError):
            return True
        raise
    return False


def pytest_runtest_setup(item):
    for users, size in (("hybrid.large|hybrid_xl", "base"), ("shipped.hybrid.xl", "small")):
        if re.search(users, item.nodeid) and whisper_is_out_of_reach(f"openai/whisper-{size}"):
            pytest.skip(f"there is no network to download openai/whisper-{size}")
