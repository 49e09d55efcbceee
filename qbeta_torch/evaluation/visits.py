"""Where training has been, on domains that have a map."""

from typing import Any

import numpy as np

from qbeta_torch.domains.grids import Cliffwalk, GridDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.rooms import Rooms
from qbeta_torch.domains.spaces import Observations

BOARD_CELLS = 50  # along each side of a Pinball board


class VisitMap:
    """Counts the steps taken from each cell of a grid or a board."""

    def __init__(self, domain: GridDomain | Pinball) -> None:
        self._on_a_board = isinstance(domain, Pinball)
        shape = domain.cells.shape if isinstance(domain, GridDomain) else (BOARD_CELLS, BOARD_CELLS)
        self.counts = np.zeros(shape, np.int64)

    @classmethod
    def where_possible(cls, domain: Domain) -> "VisitMap | None":
        return cls(domain) if isinstance(domain, Cliffwalk | Rooms | Pinball) else None

    def add(self, observations: Observations) -> None:
        cells = observations
        if self._on_a_board:
            x, y = (observations[:, :2] * BOARD_CELLS).astype(np.int64).clip(0, BOARD_CELLS - 1).T
            cells = y * BOARD_CELLS + x
        np.add.at(self.counts.reshape(-1), cells, 1)

    def state_dict(self) -> dict[str, Any]:
        return {"counts": self.counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.counts[:] = state["counts"]
