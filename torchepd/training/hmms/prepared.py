"""Batches that are worked out once, for tasks whose features cost more than their counting."""

from collections.abc import Sequence
from typing import Any

import lightning
from torch.utils.data import DataLoader


class PreparedData(lightning.LightningDataModule):
    """Serves the same `batches` in every epoch."""

    def __init__(self, batches: Sequence[Any]) -> None:
        super().__init__()
        self.batches: Any = batches

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.batches, batch_size=None)
