"""How well discovered eigenfunctions span the exact ones of Four Rooms.

python -m benchmarks.eigenfunctions RUN …
"""

import sys

import numpy as np
from scipy.linalg import subspace_angles

import qbeta_torch
from qbeta_torch.discovery.frozen import DiscoveredOption
from qbeta_torch.domains.rooms import FOUR


def exact_eigenfunctions(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the free cells, and the first non-constant eigenvectors of their graph's Laplacian."""
    cells = np.array([list(row) for row in FOUR.split()])
    places = np.argwhere(cells != "#")
    neighbours = np.abs(places[:, None] - places).sum(-1) == 1
    _, vectors = np.linalg.eigh(np.diag(neighbours.sum(1)) - neighbours)
    return np.flatnonzero(cells != "#"), vectors[:, 1 : count + 1]


def cosines(run: str) -> np.ndarray:
    states, exact = exact_eigenfunctions(4)
    options = [each for each in qbeta_torch.load_options(run) if isinstance(each, DiscoveredOption)]
    learned = np.transpose([option.eigenfunction(states) for option in options[:8:2]])
    return np.cos(subspace_angles(learned, exact))


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        print(folder, "cosines of the principal angles:", cosines(folder).round(3))
