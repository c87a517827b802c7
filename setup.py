"""Puts checkpoints/ into the wheel as torchepd/weights/; all else is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["torchepd*"]), "torchepd.weights"],
    package_dir={"torchepd.weights": "checkpoints"},
)
