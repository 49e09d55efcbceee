"""One convolution over planes of 0s and 1s, at a cost that goes by the number of 1s."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.encoders import Standardiser
from qbeta_torch.fast.layers import kernel

SIDE, FILTERS = 3, 16


class SparsePlanes(nn.Sequential):
    """Standardising such planes is affine, so it folds into the convolution's weights."""

    @staticmethod
    def stands_in_for(encoder: nn.Module) -> bool:
        match list(encoder.children()):
            case [Standardiser(), nn.Conv2d() as convolution, nn.ReLU(), nn.Flatten(), *_]:
                plan = (convolution.kernel_size, convolution.stride, convolution.padding)
                return plan == ((SIDE, SIDE), (1, 1), (0, 0)) and len(convolution.weight) == FILTERS
        return False

    def forward(self, planes: Tensor) -> Tensor:
        if not planes.is_cpu or planes.dtype != torch.uint8 or planes.numpy().max() > 1:
            return super().forward(planes)
        layers: Any = self.children()
        standardise, convolution, _, _, linear, rectify = layers
        of_0, of_1 = standardise(torch.tensor([0.0, 1.0]).view(2, 1, 1, 1))
        weight = (convolution.weight * (of_1 - of_0)).permute(1, 2, 3, 0).contiguous()
        bias = convolution.bias + (convolution.weight * of_0).sum((1, 2, 3))
        return rectify(linear(_Convolution.apply(weight, bias, planes.numpy())))


class _Convolution(torch.autograd.Function):
    """With its ReLU, and flattened."""

    @staticmethod
    def forward(context: Any, weight: Tensor, bias: Tensor, planes: np.ndarray) -> Tensor:
        outputs = _convolve(planes, weight.detach().numpy(), bias.detach().numpy())
        context.kept = planes, outputs
        return torch.from_numpy(outputs).flatten(1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        planes, outputs = context.kept
        found = _gradients(planes, outputs, gradient.contiguous().numpy().reshape(outputs.shape))
        return torch.from_numpy(found[0]), torch.from_numpy(found[1]), None


@kernel
def _convolve(planes: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    count, channels, height, width = planes.shape
    rows, columns = height - SIDE + 1, width - SIDE + 1
    outputs = np.empty((count, FILTERS, rows, columns), np.float32)
    sums = np.empty((height + SIDE, width + SIDE, FILTERS), np.float32)  # with a margin all round
    for n in range(count):
        sums[:] = 0
        for channel in range(channels):
            for y in range(height):
                for x in range(width):
                    if planes[n, channel, y, x]:
                        for i, j in np.ndindex(SIDE, SIDE):
                            for f in range(FILTERS):
                                sums[y + SIDE - i, x + SIDE - j, f] += weight[channel, i, j, f]
        for f in range(FILTERS):
            for y in range(rows):
                for x in range(columns):
                    outputs[n, f, y, x] = max(sums[y + SIDE, x + SIDE, f] + bias[f], np.float32(0))
    return outputs


@kernel
def _gradients(
    planes: np.ndarray, outputs: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count, channels, height, width = planes.shape
    of_weight = np.zeros((channels, SIDE, SIDE, FILTERS), np.float32)
    of_bias = np.zeros(FILTERS, np.float32)
    passed = np.zeros((height + SIDE, width + SIDE, FILTERS), np.float32)
    for n in range(count):
        for f in range(FILTERS):
            total = np.float32(0)
            for y in range(outputs.shape[2]):
                for x in range(outputs.shape[3]):
                    value = gradient[n, f, y, x] * np.float32(outputs[n, f, y, x] > 0)
                    passed[y + SIDE, x + SIDE, f] = value
                    total += value
            of_bias[f] += total
        for channel in range(channels):
            for y in range(height):
                for x in range(width):
                    if planes[n, channel, y, x]:
                        for i, j in np.ndindex(SIDE, SIDE):
                            for f in range(FILTERS):
                                of_weight[channel, i, j, f] += passed[y + SIDE - i, x + SIDE - j, f]
    return of_weight, of_bias
