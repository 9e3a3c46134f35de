"""Scoring pixels with a trained STATT."""

from collections.abc import Sequence

import numpy as np
import safetensors.torch
import torch

from cubes.errors import InputError
from cubes.features.scaling import Scaling
from cubes.geometry import Window
from cubes.models.patches import blend
from cubes.models.statt.network import Statt, best_device, using_threads

_GPU_BATCH = 32


def load_network(weights: bytes, bands: int, classes: int, widths: Sequence[int]) -> Statt:
    """A network that is ready to predict, from safetensors."""
    try:
        with torch.device("meta"):  # Takes no memory, whatever widths a file claims.
            network = Statt(bands, classes, widths)
        # Copies are aligned in memory, on which the last bits of a product can depend.
        tensors = {name: t.clone() for name, t in safetensors.torch.load(weights).items()}
        network.load_state_dict(tensors, assign=True)
    except (safetensors.SafetensorError, RuntimeError):
        raise InputError(
            "The model's weights do not fit the bands, classes and widths in its model.json. "
            "Restore or retrain it."
        ) from None
    return network.eval()


@torch.no_grad()
def predict_window(
    network: Statt, scaling: Scaling, images: np.ndarray, window: Window
) -> np.ndarray:
    """Probabilities (class, y, x) in a window of the map, from `images` in its `patch_window`."""
    device = best_device()
    network.to(device)
    # Alone, a patch gives the same bits in any tile, and its dates are batch enough for a CPU.
    size = 1 if device.type == "cpu" else _GPU_BATCH

    def predict(patches: np.ndarray) -> np.ndarray:
        scaled = torch.from_numpy(np.stack([scaling.apply(patch) for patch in patches]))
        answers = [network(part.to(device))[0].softmax(dim=1) for part in scaled.split(size)]
        return torch.cat(answers).cpu().numpy()

    with using_threads(1):
        return blend(images, window, network.classifier.out_channels, predict)
