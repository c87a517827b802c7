"""The package as a whole: its layers, its public names, and what gets installed."""

import ast
import graphlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchepd
from tests.helpers import ROOT, python

LAYERS = [
    {"compat", "forks"},
    {"kernels"},
    {"dsp", "hmm"},
    {"segments"},
    {"detectors", "recognition"},
    {"io", "checkpoints", "metrics"},
    {"inference"},
    {"api", "evaluation", "export", "plots", "streaming", "transforms", "words"},
    {"batch", "training"},
    {"report"},
    {"cli", "__main__"},
]
BENEATH_ALL = {"dsp.lengths", "kernels.torch_private", "segments.options"}
# Within these folders the other files come first, then these sets.
FOLDERS = {
    "kernels": [{"llvm"}, {"cpu", "triton"}],
    "io": [{"archives"}, {"audio"}, {"labels"}],
    "batch": [{"plan"}, {"work"}, {"results"}, {"commands", "cuts", "files", "__init__"}],
    "training": [{"scenes"}, {"hmms", "hybrids"}, {"train", "word_hmm"}],
}
MODULES = {
    ".".join(path.relative_to(ROOT / "torchepd").with_suffix("").parts): path
    for path in (ROOT / "torchepd").rglob("*.py")
}


def place(module):
    """Its layer, and its set within its folder."""
    if module in BENEATH_ALL:
        return (0,)
    part, *rest = ("api" if module == "__init__" else module).split(".")
    [layer] = [n for n, names in enumerate(LAYERS) if part in names]
    return layer, *(n for n, names in enumerate(FOLDERS.get(part, [])) if rest[0] in names)


def imports(module):
    """Those within functions and for type checkers too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module}: relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *rest in (name.split(".") for name in names):
            if package == "torchepd" and rest != ["__version__"]:
                homes = rest, [*rest, "__init__"], rest[:-1], [*rest[:-1], "__init__"]
                yield next(name for name in map(".".join, homes) if name in MODULES)


def test_imports_point_down_the_layers_and_make_no_circle():
    graph = {own: set(imports(own)) for own in MODULES}
    for own, others in graph.items():
        for other in others:
            assert place(other) <= place(own), f"{own} imports {other}"
            if other not in BENEATH_ALL:
                assert {own.split(".")[0], other.split(".")[0]} != {"dsp", "hmm"}, own
    graphlib.TopologicalSorter(graph).prepare()


def test_torchs_private_names_have_one_home():
    private = re.compile(r"\btorch(\.\w+)*(\.| import (\w+, )*)_(?!_)")
    users = {name for name, path in MODULES.items() if private.search(path.read_text())}
    assert users == {"kernels.torch_private"}


def test_public_names_resolve():
    assert all(callable(getattr(torchepd, name)) for name in torchepd.__all__)


def test_using_it_changes_no_global_setting_and_loads_nothing_heavy():
    program = """
import sys, torch
def state():
    return (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype(),
            torch.get_float32_matmul_precision(), torch.backends.mkldnn.enabled,
            torch.are_deterministic_algorithms_enabled(), torch.get_rng_state().tolist())
before = state()
import torchepd, torchepd.transforms, torchepd.hmm
torchepd.detect("examples/sample.wav")
print(state() == before, {"lightning", "matplotlib", "ray", "onnx", "scipy"} & set(sys.modules))
"""
    assert python(program).stdout == "True set()\n"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_elsewhere_it_detects_speech(source, tmp_path):
    def run(*command, cwd=tmp_path, **options):
        return subprocess.run(
            command, cwd=cwd, check=True, stdout=subprocess.PIPE, **options
        ).stdout

    copy, site = tmp_path / "source", tmp_path / "site"
    for name in ("torchepd", "checkpoints"):
        shutil.copytree(ROOT / name, copy / name)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=copy)  # by way of the sdist
        [target] = (copy / "dist").glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test", "--no-gpg-sign"]):
            run(*git, *step, cwd=copy)
        target = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, target)

    env = os.environ | {"PYTHONPATH": str(site)}
    where = run(sys.executable, "-c", "import torchepd; print(torchepd.__file__)", env=env)
    assert Path(where.decode().strip()).is_relative_to(site)
    assert (site / "torchepd" / "py.typed").exists()
    assert len(list(site.glob("torchepd/report/page.*"))) == 4  # with its HTML, CSS and script
    line = run(site / "bin" / "torchepd", "detect", ROOT / "examples" / "sample.wav", env=env)
    assert len(json.loads(line)["segments"]) == 3
