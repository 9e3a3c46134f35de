"""Stored patches as a PyTorch dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.utils.data import Dataset

if TYPE_CHECKING:
    from cubes.store.training_sets import StoredPatches


class PatchDataset(Dataset[tuple[Tensor, Tensor]]):
    """Images and labels, as `cubes.open_training_set` describes them."""

    def __init__(self, patches: "StoredPatches", classes: Sequence[str]) -> None:
        self._patches = patches
        self.classes = list(classes)

    def __len__(self) -> int:
        return len(self._patches)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        images, labels = self._patches[index]
        return torch.from_numpy(images), torch.from_numpy(labels).long()
