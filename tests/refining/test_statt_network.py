from dataclasses import replace

import numpy as np
import pytest
import torch

from cubes.assess.grids import TRAIN, VALIDATION, Grids
from cubes.features.scaling import Scaling
from cubes.files.storage import locate
from cubes.models.patches import PatchStream, patch_window
from cubes.models.statt import training
from cubes.models.statt.network import Statt
from cubes.models.statt.prediction import load_network, predict_window
from cubes.models.statt.training import Schedule, train_statt

QUICK = Schedule(widths=(4, 4, 4), epochs=3, patches=4, batch_size=2, learning_rate=0.01)
TELLING, HAZY, EMPTY = [2, 5], [3, 6], [0]
SCALING = Scaling((0, 0), (1, 1))
GRIDS = Grids(32, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([0, 0, 0, 1], "uint8"))


class Scene:
    """Three classes that differ on two clear dates of eight, and faintly under unmasked cloud."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.truth = rng.integers(3, size=(8, 8), dtype="uint8").repeat(8, 0).repeat(8, 1)
        self.cleaned = np.where(rng.random((64, 64)) < 0.5, self.truth, 255)
        self.images = rng.normal(0.3, 0.1, (8, 2, 64, 64))
        self.images[TELLING + HAZY] += 0.3 * np.stack([self.truth == 1, self.truth == 2])
        self.images[HAZY] = 0.1 * self.images[HAZY] + rng.normal(0.8, 0.1, (2, 2, 64, 64))
        self.images[EMPTY] = np.nan

    def read(self, name, window):
        values, fill = getattr(self, name), np.nan if name == "images" else 255
        padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(32, 32)] * 2, constant_values=fill)
        return padded[..., *(slice(part.start + 32, part.stop + 32) for part in window)]

    def train(self, checkpoint, schedule=QUICK):
        streams = (PatchStream(self.read, GRIDS, split, SCALING) for split in (TRAIN, VALIDATION))
        return train_statt(*streams, np.full(3, 512), schedule, locate(checkpoint))


def test_the_papers_widths_give_the_papers_layers():
    with torch.device("meta"):
        network = Statt(10, 28, (64, 128, 256))

    def widths(part, kind):
        return [layer.out_channels for layer in part.modules() if isinstance(layer, kind)]

    assert widths(network.encoder, torch.nn.Conv2d) == [64, 64, 128, 128, 256, 256]
    assert widths(network.decoder, torch.nn.Conv2d) == [128, 128, 64, 64]
    assert widths(network, torch.nn.ConvTranspose2d) == [128, 64]
    assert network.classifier.weight.shape[:2] == (28, 64)


def test_a_stream_gives_each_label_of_its_split_once_under_its_own_pixels():
    scene = Scene()
    scene.images[1, 0] = scene.truth / 2
    stream, rng = PatchStream(scene.read, GRIDS, VALIDATION, SCALING), np.random.default_rng(0)
    counts = sum(np.bincount(labels.ravel(), minlength=256) for _, labels in stream.once(rng))
    assert np.array_equal(counts, np.bincount(scene.cleaned[32:, 32:].ravel()))
    for _, (images, labels) in zip(range(30), stream.endless(rng), strict=False):
        known = labels != 255
        assert np.array_equal(2 * images[1, 0, 8:24, 8:24][known], labels[known])


def test_interrupted_training_ends_with_the_same_weights(tmp_path, monkeypatch):
    scene, run_epoch, begun = Scene(), training._Trainer.run_epoch, []
    unbroken = scene.train(tmp_path / "whole")

    def failing_once(self, *streams):
        begun.append(len(self.history) + 1)
        if begun == [1, 2, 3]:
            raise KeyboardInterrupt
        run_epoch(self, *streams)

    monkeypatch.setattr(training._Trainer, "run_epoch", failing_once)
    with pytest.raises(KeyboardInterrupt):
        scene.train(tmp_path / "broken")
    assert scene.train(tmp_path / "broken") == unbroken
    assert begun == [1, 2, 3, 3]


def test_the_weights_are_those_of_the_best_epoch_on_known_validation_pixels(tmp_path):
    scene = Scene()
    # With these wrong, validation gets worse as the network learns.
    scene.cleaned[32:, 32:] = np.where(scene.cleaned == 255, 255, (scene.truth + 1) % 3)[32:, 32:]
    weights, report = scene.train(tmp_path / "c", replace(QUICK, epochs=6, patches=12))
    losses = [epoch["validation_loss"] for epoch in report["history"]]
    assert report["best_epoch"] == np.argmin(losses) + 1 < len(losses)

    stream = PatchStream(scene.read, GRIDS, VALIDATION, SCALING)
    images, labels = map(np.stack, zip(*stream.once(np.random.default_rng(0)), strict=True))
    scores = load_network(weights, 2, 3, QUICK.widths)(torch.from_numpy(images))[0]
    logs = scores.log_softmax(dim=1).detach().numpy()[..., 8:24, 8:24]
    known = np.moveaxis(logs, 1, -1)[labels != 255]
    assert -known[np.arange(len(known)), labels[labels != 255]].mean() == pytest.approx(
        min(losses), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_attention_falls_on_the_clear_dates_that_tell_classes_apart(tmp_path, seed):
    scene, window = Scene(), np.s_[0:64, 0:64]
    schedule = replace(QUICK, widths=(8, 8, 8), epochs=8, patches=64, batch_size=4, seed=seed)
    weights, report = scene.train(tmp_path / "c", schedule)
    attention = np.array(report["attention"])
    assert attention[TELLING].sum() > 0.7  # Evenly spread, they would have 2 / 7.
    assert attention[TELLING].min() > np.delete(attention, TELLING).max()
    assert attention[EMPTY].max() < 1e-3

    network = load_network(weights, 2, 3, schedule.widths)
    found = predict_window(network, SCALING, scene.read("images", patch_window(window)), window)
    assert found.sum(axis=0) == pytest.approx(1, abs=1e-5)
    assert (found.argmax(axis=0) == scene.truth)[32:, 32:].mean() > 0.9
