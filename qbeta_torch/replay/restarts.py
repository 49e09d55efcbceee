"""When training cuts an episode short. A cut counts as a time limit, so it biases no value."""

from dataclasses import dataclass

import numpy as np

from qbeta_torch.agent.rewards import DENSE

GOLDEN_RATIO = (1 + 5**0.5) / 2
SHORT_FROM, SHORT_TO = 1 / 8, 3 / 4  # of the environments. The first scout, and the last measure
SHORT_UNTIL = 0.6  # of the run


@dataclass(frozen=True)
class Restarts:
    """A length of 0 turns either kind off."""

    envs: int
    #: First episodes are cut at lengths up to this, so that the environments fall out of step.
    stagger: int = 0
    #: Where every step is graded, most episodes last one to three times this at first. Otherwise
    #: a machine that has fallen over would supply most of the data, and learn to get on like that.
    horizon: float = 0

    def first(self, turns: int, lengths: np.ndarray) -> np.ndarray:
        """Flag the first episodes that end with this step. `lengths` do not count it yet."""
        # Scrambled, since a behaviour rule may treat the environments by their numbers.
        cuts = (np.arange(self.envs) * GOLDEN_RATIO % 1 * self.stagger).astype(np.int64)
        return np.asarray((cuts == turns + 1) & (lengths == turns))

    def limits(self, progress: float, reward_density: float) -> np.ndarray:
        """Return how long each environment's episodes may be."""
        places = np.arange(self.envs)
        short = (places >= SHORT_FROM * self.envs) & (places < SHORT_TO * self.envs)
        short &= bool(self.horizon) and progress < SHORT_UNTIL and reward_density > DENSE
        return np.where(short, self.horizon * (1 + 2 * (places * GOLDEN_RATIO % 1)), np.inf)
