"""The package as a whole: its layers, its public names, and what gets installed."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchepd

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"lengths", "torch_private", "trellis"},
    {"kernels"},
    {"dsp", "hmm"},
    {"segments", "chunks"},
    {"detectors", "recognition"},
    {"io", "checkpoints", "devices", "metrics", "scripting"},
    {"api", "at_rate", "blocks", "configure", "words"}
    | {"evaluation", "export", "plots", "streaming", "transforms"},
    {"batch", "training"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def part_of(names):
    """Each of the internal helpers has a layer of its own."""
    return names[names[0] == "internal"].removesuffix(".py")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *rest in (name.split(".") for name in names):
            if package == "torchepd" and rest != ["__version__"]:
                part = part_of(rest) if rest else "api"
                yield part if part in LEVEL else "api"


def test_imports_point_down_the_layers():
    for path in (ROOT / "torchepd").rglob("*.py"):
        own = part_of(path.relative_to(ROOT / "torchepd").parts)
        for part in imported_parts(path) if own != "__init__" else ():
            assert LEVEL[part] <= LEVEL[own], f"{path} imports {part}"
            assert {own, part} != {"dsp", "hmm"}, f"{path} imports {part}"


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
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "True set()\n", done.stderr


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
    line = run(site / "bin" / "torchepd", "detect", ROOT / "examples" / "sample.wav", env=env)
    assert len(json.loads(line)["segments"]) == 3
