"""Audio, manifests and label formats."""
