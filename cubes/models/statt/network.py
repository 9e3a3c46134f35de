"""The network: a UNet whose dates are joined by a bidirectional LSTM and attention."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


def best_device() -> torch.device:
    """A GPU if there is one."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """The order of sums, and so the last bits of a result, depend on the number of threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _block(inputs: int, width: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for channels in (inputs, width):
        convolution = nn.Conv2d(channels, width, 3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


def _dated(values: Tensor, steps: int) -> Tensor:
    """Add waves of the season to the channels of (patch and time, channel, y, x).

    The skip connections are sums over time. Without dates they could not tell a field that is
    green in May from one that is green in August, and edges would be as coarse as the LSTM.
    """
    time = torch.arange(len(values), device=values.device)[:, None] % steps / steps
    channel = torch.arange(values.shape[1], device=values.device)
    waves = torch.sin(2 * torch.pi * (time * (channel // 4 % 3 + 1) + channel / 4))
    return values + waves[..., None, None]


class Statt(nn.Module):
    """STATT (Ghosh et al. 2021, 4.4), whose encoder has three blocks of the given `widths`."""

    def __init__(self, bands: int, classes: int, widths: Sequence[int]) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.encoder: Any = nn.ModuleList(
            [_block(bands, fine), _block(fine, middle), _block(middle, coarse)]
        )
        self.lstm = nn.LSTM(coarse, coarse, batch_first=True, bidirectional=True)
        self.attention = nn.Linear(2 * coarse, 1)
        self.upsample = nn.ModuleList(
            [nn.ConvTranspose2d(2 * coarse, middle, 2, 2), nn.ConvTranspose2d(middle, fine, 2, 2)]
        )
        self.decoder = nn.ModuleList([_block(2 * middle, middle), _block(2 * fine, fine)])
        self.classifier = nn.Conv2d(fine, classes, 1)
        # From the usual small weights, a short training ends before any pixel is an anchor.
        nn.init.normal_(self.classifier.weight, std=2 / fine**0.5)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Scores (patch, class, y, x) and attention (patch, time).

        `images` are (patch, time, band, y, x), from 0 to 1 with NaN for missing.
        """
        clear = (~images[:, :, 0].isnan()).float().mean(dim=(2, 3))
        values = (2 * images - 1).nan_to_num(0).flatten(0, 1)
        values, levels = values.contiguous(memory_format=torch.channels_last), []
        for depth, block in enumerate(self.encoder):
            normalised = block[:2](functional.max_pool2d(values, 2) if depth else values)
            values = block[2:](normalised if depth else _dated(normalised, clear.shape[1]))
            levels.append(values.permute(0, 2, 3, 1).unflatten(0, clear.shape))

        series = levels.pop().permute(0, 2, 3, 1, 4)  # (patch, y, x, time, channel)
        states = self.lstm(series.flatten(0, 2))[0].unflatten(0, series.shape[:3])
        scores = self.attention(states).mean(dim=(1, 2, 4))
        # A date counts by the share of the patch that it shows, so an empty one does not.
        weights = (scores + (clear + 1e-6).log()).softmax(dim=1)

        values = _weighted(states.permute(0, 3, 1, 2, 4), weights)
        for upsample, block in zip(self.upsample, self.decoder, strict=True):
            values = block(torch.cat([upsample(values), _weighted(levels.pop(), weights)], dim=1))
        return self.classifier(values), weights


def _weighted(series: Tensor, weights: Tensor) -> Tensor:
    """The sum over time of (patch, time, y, x, channel), as (patch, channel, y, x)."""
    total = torch.bmm(weights[:, None], series.flatten(2))
    return total.reshape(-1, *series.shape[2:]).permute(0, 3, 1, 2)
