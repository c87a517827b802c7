import pytest

from tests.recordings import folder_of
from torchepd.batch.plan import jobs
from torchepd.batch.work import batching, transfers


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(jobs, "TASK_FILES", 3)


@pytest.fixture
def small_batches(monkeypatch):
    """A GPU's batches of 16 seconds, and slots that rows straddle."""
    monkeypatch.setattr(batching, "GPU_BATCH", 2**18)
    monkeypatch.setattr(batching, "POOLED_BATCHES", 4)
    monkeypatch.setattr(transfers, "SLOT_BYTES", 4 * 70_001)


@pytest.fixture
def clips(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "TASK_FILES", 2)
    return folder_of(tmp_path / "clips", 24)
