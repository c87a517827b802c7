"""Runs the docs: each page's Python blocks and `torchepd` command lines, in order."""

import glob
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from torchepd.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


def run_command(line):
    if re.search(r"[|<>]", line):
        command = line.replace("torchepd ", f"{shlex.quote(sys.executable)} -m torchepd ")
        return subprocess.run(command, shell=True).returncode
    words = shlex.split(line, comments=True)[1:]
    return main([path for word in words for path in sorted(glob.glob(word)) or [word]])  # noqa: PTH207


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=name)
def test_snippets_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for number, (language, code) in enumerate(BLOCK.findall(page.read_text())):
        if language == "python":
            source = tmp_path / f"snippet_{number}.py"  # TorchScript reads a class's source
            source.write_text(code)
            exec(compile(code, source, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("torchepd "):
                assert run_command(line) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / target).exists(), target
