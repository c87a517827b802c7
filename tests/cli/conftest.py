import pytest

from tests.recordings import rows
from torchepd.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and gives its rows and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        capsys.readouterr()
        command, *words = line.split()
        words += ["--workers", "0"] * (command in ("detect", "trim", "split"))
        found = main([command, *words, *["--detector", "energy"] * ("--detector" not in words)])
        out, err = capsys.readouterr()
        assert found == status, err
        return rows(out) if command in ("trim", "split") else out, err

    return run
