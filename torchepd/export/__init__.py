"""Files that detect speech without torchepd; see docs/export.md."""

from torchepd.export.write import export

__all__ = ["export"]
