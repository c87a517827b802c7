import pytest

from torchepd.batch import jobs, judge, slabs


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(jobs, "CHUNK_FILES", 3)


@pytest.fixture
def small_batches(monkeypatch):
    """A GPU's batches of 16 seconds, and slabs that rows straddle."""
    monkeypatch.setattr(judge, "GPU_BATCH", 2**18)
    monkeypatch.setattr(judge, "POOLED_BATCHES", 4)
    monkeypatch.setattr(slabs, "SLAB", 4 * 70_001)
