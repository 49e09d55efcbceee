"""The transition model of a finite environment, read from its table `P`."""

import logging
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from qbeta_torch.errors import InputError

log = logging.getLogger(__name__)

MAX_STATES = 50_000
CHECK_STEPS = 2000


@dataclass(frozen=True)
class FiniteModel:
    """The transitions and rewards of a finite environment."""

    observations: np.ndarray  # [S]
    continues: sparse.csr_array  # [S · A, S]: the chance of arriving without terminating
    reward: np.ndarray  # [S, A], expected
    start: np.ndarray  # [S]
    action_masks: np.ndarray | None  # [S, A]

    def reachable(self) -> np.ndarray:
        """The states in which an episode can still be going on."""
        moves = self.continues.tocoo()
        used = moves.data > 0
        if self.action_masks is not None:
            used &= self.action_masks.ravel()[moves.row]
        pairs = (moves.row[used] // self.reward.shape[1], moves.col[used])
        graph = sparse.csr_matrix((moves.data[used], pairs), shape=(len(self.start),) * 2)
        distances = dijkstra(graph, indices=np.flatnonzero(self.start), min_only=True)
        return np.flatnonzero(np.isfinite(distances))

    def restricted_to(self, states: np.ndarray) -> "FiniteModel":
        actions = self.reward.shape[1]
        rows = (states[:, None] * actions + np.arange(actions)).ravel()
        return FiniteModel(
            self.observations[states],
            self.continues[rows][:, states],
            self.reward[states],
            self.start[states],
            None if self.action_masks is None else self.action_masks[states],
        )


def read_model(env: gym.Env[Any, Any]) -> FiniteModel:
    """Read `P[state][action] = [(probability, next state, reward, terminated), …]`."""
    core: Any = env.unwrapped
    states, actions = env.observation_space, env.action_space
    if not (
        hasattr(core, "P")
        and isinstance(states, gym.spaces.Discrete)
        and isinstance(actions, gym.spaces.Discrete)
    ):
        raise InputError("The solver needs Discrete observations and actions, and a table P.")
    if states.n > MAX_STATES:
        raise InputError(f"The solver takes up to {MAX_STATES:,} states, not {states.n:,}.")
    observations = int(states.start) + np.arange(states.n)
    try:
        outcomes = np.array(
            [
                (state * actions.n + action, chance, arrival - states.start, reward, terminated)
                for state, observation in enumerate(observations)
                for action in range(actions.n)
                for chance, arrival, reward, terminated in core.P[observation][
                    actions.start + action
                ]
            ],
            float,
        )
        row, chance, arrival, reward, terminated = outcomes.T
        row, pairs = row.astype(np.int32), int(states.n * actions.n)
        # Building from coordinates sums the outcomes that repeat.
        continues = sparse.csr_array(
            (chance * (1 - terminated), (row, arrival.astype(np.int32))), shape=(pairs, states.n)
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The environment's P is not a transition table: {error!r}") from None
    if not np.allclose(np.bincount(row, chance, pairs), 1):
        raise InputError("The probabilities in the environment's P do not sum to 1.")

    masks = None
    if "action_mask" in env.reset(seed=0)[1]:
        if not callable(getattr(core, "action_mask", None)):
            raise InputError("With action masks, the solver needs a method action_mask(state).")
        masks = np.array([core.action_mask(observation) for observation in observations], bool)
    start = _start_distribution(env, states)
    expected = np.bincount(row, chance * reward, pairs).reshape(states.n, actions.n)
    return FiniteModel(observations, continues, expected, start, masks)


def _start_distribution(env: gym.Env[Any, Any], states: "gym.spaces.Discrete[Any]") -> np.ndarray:
    env.reset(seed=0)
    drawn = [env.reset()[0] - states.start for _ in range(CHECK_STEPS)]
    seen = np.bincount(drawn, minlength=states.n) / CHECK_STEPS
    declared = getattr(env.unwrapped, "initial_state_distrib", None)
    if declared is None:
        if seen.max() < 1:
            log.warning(
                "The environment has no initial_state_distrib, so exact values at the start are "
                "averaged over %d resets, and are estimates.",
                CHECK_STEPS,
            )
        return seen
    declared = np.asarray(declared, float)
    slack = 6 * np.sqrt(declared / CHECK_STEPS) + 3 * (declared > 0) / CHECK_STEPS
    if declared.shape != seen.shape or (abs(seen - declared) > slack).any():
        raise InputError("The environment's resets do not follow its initial_state_distrib.")
    return declared


def require_faithful(env: gym.Env[Any, Any], table: Any) -> None:
    """Wrappers and some arguments change an environment and leave its P as it was."""
    env.action_space.seed(0)
    state, info = env.reset(seed=0)
    for _ in range(CHECK_STEPS):
        mask = info.get("action_mask")
        action = env.action_space.sample(None if mask is None else np.asarray(mask, np.int8))
        arrival, reward, terminated, truncated, info = env.step(action)
        if not any(
            chance > 0 and (listed, ends) == (arrival, terminated) and abs(paid - reward) < 1e-6
            for chance, listed, paid, ends in table[state][action]
        ):
            raise InputError(
                f"The environment does not follow its P: action {action} in state {state} led to "
                f"state {arrival} with reward {reward}."
            )
        state = arrival
        if terminated or truncated:
            state, info = env.reset()
