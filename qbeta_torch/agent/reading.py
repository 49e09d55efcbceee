"""The encoder for text, and the way that its words point at things in a grid."""

import torch
from torch import Tensor, nn

from qbeta_torch.domains.parts import Part

ROWS, FEATURES = 1021, 24  # a prime, so that all of a hash decides its row
# Text enters softly. Otherwise a few successes are put down to a mission that does not matter.
SOFTNESS = 0.1
GAIN = 3.0  # a map has few cells that are not 0, beside inputs that all are


class Words(nn.Module):
    """A sum of learned vectors: for each word, each pair of neighbours, and each word in its place.

    They are found by hashing (Weinberger et al., 2009), so there is no vocabulary. A word has two
    rows, which tells it apart from a word that shares one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.table = nn.Parameter(torch.randn(2 * ROWS, 1, FEATURES) * 0.2)
        self.table.data[ROWS:] = 0  # the many pairs and places count only once they prove useful

    def forward(self, words: Tensor) -> Tensor:
        words = words.long()
        before = nn.functional.pad(words[:, :-1], (1, 0))
        places = torch.arange(words.shape[1], device=words.device)
        alone = torch.stack([words, words // ROWS], 2) % ROWS
        in_order = torch.stack([words + 31 * before, 7 * words + 131 * places], 2) % ROWS + ROWS
        rows = torch.cat([alone, in_order], 2)
        vectors = self.table.index_select(0, rows.flatten()).view(*rows.shape, FEATURES)
        return (vectors.sum(2) * (words != 0).unsqueeze(2)).sum(1) * SOFTNESS


class Pointing(nn.Module):
    """The text gives each code a weight, which makes a map of the cells that it speaks of.

    This is feature-wise modulation (Perez et al., 2018) of the codes themselves.
    """

    offsets: Tensor

    def __init__(self, grid: Part) -> None:
        super().__init__()
        offsets = torch.tensor([0, *grid.sizes[:-1]]).cumsum(0)
        self.register_buffer("offsets", offsets[:, None], persistent=False)
        self.weights = nn.Linear(FEATURES, sum(grid.sizes), bias=False)

    def forward(self, text: Tensor, codes: Tensor) -> Tensor:
        by_kind = codes.unflatten(1, (-1, len(self.offsets))).mT + self.offsets  # [N, kinds, cells]
        weights = self.weights(text).gather(1, by_kind.flatten(1))
        return weights.unflatten(1, by_kind.shape[1:]).sum(1).relu() * GAIN


class Unread(nn.Module):
    """Stands for the encoder of a text that a network has no use for."""

    def forward(self, words: Tensor) -> Tensor:
        return words[:, :0].float()
