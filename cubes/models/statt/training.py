"""Training STATT, an epoch at a time, with a checkpoint after each."""

import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.legend import NODATA
from cubes.models.patches import MARGIN, Patch, PatchStream
from cubes.models.statt.network import Statt, best_device, using_threads

log = logging.getLogger(__name__)

_HIDDEN_DATES = 0.15  # Of each training patch, so that no class is known by its clouds.
_FEW_PIXELS, _MOST_WEIGHT = 300, 12
"""A class with fewer labels weighs more, or it would never be sure enough for an anchor."""


@dataclass(frozen=True)
class Schedule:
    """How a network is trained."""

    widths: Sequence[int]
    epochs: int
    patches: int
    """In an epoch; validation takes no more either."""
    batch_size: int
    learning_rate: float
    seed: int = 0
    threads: int = 1

    def rate(self, done: float) -> float:
        """The learning rate when the share `done` is behind: a short rise, then half a cosine."""
        return self.learning_rate * min(1, 0.1 + 20 * done) * (1 + math.cos(math.pi * done)) / 2


def train_statt(
    training: PatchStream,
    validation: PatchStream,
    pixels: np.ndarray,
    schedule: Schedule,
    checkpoint: Location,
) -> tuple[bytes, dict[str, Any]]:
    """The weights, as safetensors, of the epoch with the least validation loss, and the history.

    `pixels` counts each class's training labels. Training goes on from `checkpoint` if that
    exists, and on a CPU it ends as it would have unbroken.
    """
    with using_threads(schedule.threads):
        trainer = _Trainer(len(training.scaling.low), pixels, schedule)
        if checkpoint.exists():
            trainer.restore(checkpoint.read_bytes())
        while len(trainer.history) < schedule.epochs:
            trainer.run_epoch(training, validation)
            checkpoint.write_bytes(trainer.checkpoint())
    best = min(trainer.history, key=lambda epoch: epoch["validation_loss"])
    history = [{k: v for k, v in epoch.items() if k != "attention"} for epoch in trainer.history]
    report = {"best_epoch": best["epoch"], "attention": best["attention"], "history": history}
    return safetensors.torch.save(trainer.best), report


class _Trainer:
    def __init__(self, bands: int, pixels: np.ndarray, schedule: Schedule) -> None:
        self.schedule, self.device = schedule, best_device()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(schedule.seed)
            self.network = Statt(bands, len(pixels), schedule.widths).to(self.device)
        weights = np.clip(_FEW_PIXELS / np.maximum(pixels, 1), 1, _MOST_WEIGHT)
        self.class_weights = torch.tensor(weights, dtype=torch.float32, device=self.device)
        self.optimiser = torch.optim.AdamW(self.network.parameters())
        self.history: list[dict[str, Any]] = []
        self.best: dict[str, Tensor] = {}

    def run_epoch(self, training: PatchStream, validation: PatchStream) -> None:
        number = len(self.history) + 1
        epoch = {"epoch": number, "loss": self._fit(training), **self._validate(validation)}
        if not math.isfinite(epoch["loss"] + epoch["validation_loss"]):
            raise InputError(f"Training diverged in epoch {number}. Lower `model.learning_rate`.")
        if all(epoch["validation_loss"] < past["validation_loss"] for past in self.history):
            self.best = _copied(self.network.state_dict())
        self.history.append(epoch)
        log.info(
            "train: epoch %d of %d, validation loss %.3f and accuracy %.3f",
            *(number, self.schedule.epochs, epoch["validation_loss"], epoch["validation_accuracy"]),
        )

    def _fit(self, stream: PatchStream) -> float:
        schedule, epoch = self.schedule, len(self.history)
        rng = np.random.default_rng([schedule.seed, epoch])
        steps, losses = -(-schedule.patches // schedule.batch_size), []
        self.network.train()
        for step, (images, labels) in enumerate(islice(self._batches(stream.endless(rng)), steps)):
            self.optimiser.param_groups[0]["lr"] = schedule.rate(
                (epoch + step / steps) / schedule.epochs
            )
            images[torch.from_numpy(rng.random(images.shape[:2]) < _HIDDEN_DATES)] = torch.nan
            scores = _centre(self.network(images)[0])
            loss = functional.cross_entropy(scores, labels, self.class_weights, ignore_index=NODATA)
            self.optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1)
            self.optimiser.step()
            losses.append(loss.item())
        return float(np.mean(losses))

    @torch.no_grad()
    def _validate(self, stream: PatchStream) -> dict[str, Any]:
        patches = stream.once(np.random.default_rng(self.schedule.seed))
        loss, right, known, attention = 0.0, 0, 0, []
        self.network.eval()
        for images, labels in self._batches(islice(patches, self.schedule.patches)):
            scores, weights = self.network(images)
            each = functional.cross_entropy(
                _centre(scores), labels, ignore_index=NODATA, reduction="none"
            )
            loss += float(each.sum())
            right += int((_centre(scores).argmax(dim=1) == labels).sum())
            known += int((labels != NODATA).sum())
            attention.append(weights.cpu())
        return {
            "validation_loss": loss / known,
            "validation_accuracy": right / known,
            "attention": torch.cat(attention).mean(dim=0).tolist(),
        }

    def _batches(self, patches: Iterator[Patch]) -> Iterator[tuple[Tensor, Tensor]]:
        while batch := list(islice(patches, self.schedule.batch_size)):
            images, labels = (torch.from_numpy(np.stack(p)) for p in zip(*batch, strict=True))
            yield images.to(self.device), labels.long().to(self.device)

    def checkpoint(self) -> bytes:
        """All that there is to remember, in one file, so that it is written whole or not at all."""
        history = bytearray(json.dumps(self.history).encode())
        groups = {
            "now": self.network.state_dict(),
            "best": self.best,
            "history": {"json": torch.frombuffer(history, dtype=torch.uint8)},
            **{f"adam{n}": state for n, state in self.optimiser.state_dict()["state"].items()},
        }
        named = {f"{group}/{k}": v for group, part in groups.items() for k, v in part.items()}
        return safetensors.torch.save(_copied(named))

    def restore(self, content: bytes) -> None:
        groups: dict[str, dict[str, Tensor]] = {}
        try:
            for key, tensor in safetensors.torch.load(content).items():
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = tensor.clone()
        except safetensors.SafetensorError:
            log.info("train: the checkpoint is damaged, so training starts again")
            return
        self.network.load_state_dict(groups.pop("now"))
        self.best = groups.pop("best")
        self.history = json.loads(groups.pop("history")["json"].numpy().tobytes())
        state = {int(group.removeprefix("adam")): part for group, part in groups.items()}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": state})


def _centre(scores: Tensor) -> Tensor:
    return scores[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def _copied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
