"""One convolution over planes of 0s and 1s, at a cost that goes by the number of 1s."""

import numpy as np
from torch import nn

from qbeta_torch.agent.encoders import MAX_DEVIATIONS, Standardiser
from qbeta_torch.fast.passes import Pass, by_autograd, kernel, views

SIDE, FILTERS = 3, 16
LEVELS = np.array([0, 1], np.float32).reshape(2, 1, 1, 1)


class SparsePlanes:
    """Standardising such planes is affine, so it folds into the convolution's weights."""

    @staticmethod
    def stands_in_for(encoder: nn.Module) -> bool:
        match list(encoder.children()):
            case [Standardiser(), nn.Conv2d() as convolution, nn.ReLU(), nn.Flatten(), *_]:
                plan = (convolution.kernel_size, convolution.stride, convolution.padding)
                return plan == ((SIDE, SIDE), (1, 1), (0, 0)) and len(convolution.weight) == FILTERS
        return False

    def __init__(self, encoder: nn.Module) -> None:
        self._encoder = encoder
        statistics = (encoder.get_buffer(name) for name in ("0.mean", "0.gain"))
        self._arrays = views(*statistics, *encoder.parameters())

    def __call__(self, planes: np.ndarray) -> Pass:
        if planes.dtype != np.uint8 or planes.max() > 1:
            return by_autograd(self._encoder, planes)
        mean, gain, filters, offsets, weight, bias = self._arrays
        at_0, at_1 = ((LEVELS - mean) * gain).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        folded = (filters * (at_1 - at_0)).transpose(1, 2, 3, 0).copy()
        maps = _convolve(planes, folded, offsets + (filters * at_0).sum((1, 2, 3)))
        flat = maps.reshape(len(maps), -1)
        outputs = np.maximum(flat @ weight.T + bias, 0)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            gradient = gradient * (outputs > 0)
            of_maps = (gradient @ weight).reshape(maps.shape)
            of_folded, of_offsets = _gradients(planes, maps, of_maps)
            of_filters = of_folded.transpose(3, 0, 1, 2).copy() * (at_1 - at_0)
            of_filters += of_offsets[:, None, None, None] * at_0
            return [of_filters, of_offsets, gradient.T @ flat, gradient.sum(0)]

        return Pass(outputs, backward)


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
