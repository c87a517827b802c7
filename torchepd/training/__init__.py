"""Training with Lightning (the `train` extra). Import from the submodules; see docs/training.md."""
