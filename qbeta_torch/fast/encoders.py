"""All of a network's encoders as one pass."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from torch import nn

from qbeta_torch.agent.codes import Codes
from qbeta_torch.agent.encoders import (
    Categories,
    Flags,
    FourierFeatures,
    Standardiser,
    sparse_tables,
)
from qbeta_torch.agent.marks import Marks
from qbeta_torch.agent.network import Encoding
from qbeta_torch.agent.reading import Pointing, Unread, Words
from qbeta_torch.fast.codes import MAX_TABLE_CODES, FoldedCodes
from qbeta_torch.fast.marks import CompiledMarks
from qbeta_torch.fast.numbers import CompiledNumbers, CompiledWaves
from qbeta_torch.fast.passes import Pass, by_autograd
from qbeta_torch.fast.reading import CompiledPointing, CompiledWords


class CompiledEncoders:
    """`Encoding.encode`. Its sources are `parameters`."""

    def __init__(self, network: Encoding) -> None:
        self._encoders = [_stand_in(encoder) for encoder in network.encoders]
        self._pointing = [
            (CompiledPointing(layer), text, grid)
            for layer, (text, grid) in zip(network.pointing, network.pointed, strict=True)
            if isinstance(layer, Pointing)
        ]
        self._waves = CompiledWaves(network.waves) if network.waves else None
        self._numbers = network.numbers
        self.is_sparse = bool(sparse_tables(network))  # a pass has dense gradients only
        modules = [*network.encoders, *network.pointing, network.waves or nn.Identity()]
        self._learning = [i for i, module in enumerate(modules) if list(module.parameters())]
        self._text_of = dict(enumerate((text for text, _ in network.pointed), len(self._encoders)))
        self.parameters = [each for module in modules for each in module.parameters()]

    def __call__(self, parts: Sequence[np.ndarray]) -> Pass:
        passes = [encode(part) for encode, part in zip(self._encoders, parts, strict=True)]
        for point, text, grid in self._pointing:
            passes.append(point(passes[text].outputs, parts[grid]))
        if self._waves:
            passes.append(self._waves(_joined([passes[index] for index in self._numbers])))
        return Pass(_joined(passes), partial(self._backward, passes))

    def _backward(self, passes: list[Pass], gradient: np.ndarray) -> list[np.ndarray]:
        """It goes from last to first, since a pointing layer adds to its text's gradient."""
        ends = list(accumulate((each.outputs.shape[1] for each in passes), initial=0))
        shares = [gradient[:, start:end] for start, end in pairwise(ends)]
        found: list[np.ndarray] = []
        for index in reversed(self._learning):
            gradients = list(passes[index].backward(np.ascontiguousarray(shares[index])))
            if (text := self._text_of.get(index)) is not None:
                shares[text] = shares[text] + gradients.pop(0)
            found = gradients + found
        return found


def _joined(passes: list[Pass]) -> np.ndarray:
    outputs = [each.outputs for each in passes]
    return outputs[0] if len(outputs) == 1 else np.concatenate(outputs, 1)


def _stand_in(encoder: nn.Module) -> Callable[[np.ndarray], Pass]:
    match list(encoder.children()):
        case [Standardiser() as standardiser]:
            return CompiledNumbers(standardiser)
        case [Standardiser() as standardiser, FourierFeatures() as waves]:
            return CompiledNumbers(standardiser, waves)
        case [Categories(embedding=None) as categories]:
            return partial(_one_hot, categories.offsets.numpy(), categories.total)
        case [Flags()]:
            return lambda flags: Pass(flags.astype(np.float32))
        case [Marks() as marks]:
            return CompiledMarks(marks)
        case [Unread()]:
            return lambda words: Pass(np.zeros((len(words), 0), np.float32))
        case [Words() as words]:
            return CompiledWords(words)
        case [Codes() as codes] if len(codes.embedding) <= MAX_TABLE_CODES:
            return FoldedCodes(codes)
    return partial(by_autograd, encoder)


def _one_hot(offsets: np.ndarray, total: int, indices: np.ndarray) -> Pass:
    vectors = np.zeros((len(indices), total), np.float32)
    vectors[np.arange(len(indices))[:, None], indices + offsets] = 1
    return Pass(vectors)
