import pytest

from torchepd import kernels
from torchepd.kernels.llvm import compiler, loading


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Turns the kernels on, and lists the key of each one that is called."""
    noted, load = [], loading.load
    monkeypatch.setattr(kernels, "enabled", True)
    monkeypatch.setattr(loading, "load", lambda key: (load(key), noted.append(key))[0])
    return noted


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """No kernel is loaded or cached. Gives the list of those that get compiled."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(loading, "loaded", {})
    monkeypatch.setattr(loading, "_failed", set())
    texts, optimised = [], compiler._optimised
    monkeypatch.setattr(compiler, "_optimised", lambda *x: texts.append(x[0]) or optimised(*x))
    return texts
