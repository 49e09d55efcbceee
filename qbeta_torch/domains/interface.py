"""What training and evaluation need of an environment."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.exact import actions_of
from qbeta_torch.domains.parts import Hint
from qbeta_torch.domains.spaces import Observations, Path

NOMINAL_LIMIT = 1000  # stands for the length of an episode, where the environment declares none
PATIENCE = 50_000  # steps, after which such an episode is taken to have no end


class Independence(NamedTuple):
    """Episodes may be played side by side if the first holds, and restored alone if both do."""

    of_earlier_episodes: bool  # false with scenarios in turn, or a generator that is out of reach
    of_other_instances: bool  # false if they share a global generator


class StepResult(NamedTuple):
    """What one step gave in each environment."""

    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray  # never true together with `terminated`
    task_reward: np.ndarray | None = None  # for reports, where training changes the reward
    success: np.ndarray | None = None  # 1 or 0 where `info` said so, and else NaN

    @property
    def finished(self) -> np.ndarray:
        return self.terminated | self.truncated


class BatchedEnv(ABC):
    """Instances of one environment that step together and never reset themselves."""

    size: int
    action_masks: np.ndarray | None = None  # [size, actions], where the environment gives them

    @property
    @abstractmethod
    def observations(self) -> Observations:
        """The current observations. Later steps do not change the arrays returned."""

    @abstractmethod
    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        """Start a new episode in the environments that the boolean array `where` selects."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> StepResult:
        """Step every environment. Actions are in the form that `Actions` describes."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None:  # noqa: B027 (most environments hold nothing to release)
        """Release processes and windows."""


class Simulator(BatchedEnv):
    """A batched environment whose whole state is one array and a step count."""

    def __init__(self, states: np.ndarray, time_limit: int) -> None:
        self.size = len(states)
        self.states = states
        self._time_limit = time_limit
        self._elapsed = np.zeros(self.size, np.int64)

    @abstractmethod
    def _starts(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Update `states`; return the rewards and where the episode terminated."""

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        self.states[where] = self._starts(int(where.sum()), rng)
        self._elapsed[where] = 0

    def step(self, actions: np.ndarray) -> StepResult:
        reward, terminated = self._advance(actions)
        self._elapsed += 1
        return StepResult(reward, terminated, (self._elapsed >= self._time_limit) & ~terminated)

    def state_dict(self) -> dict[str, Any]:
        return {"states": self.states, "elapsed": self._elapsed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.states[:] = state["states"]
        self._elapsed[:] = state["elapsed"]


class Domain(ABC):
    """A task, from which any number of environments can be made."""

    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    time_limit: int
    patience: int | None = None  # if set, episodes run past `time_limit`, up to this many steps
    action_levels: int | None = None  # see `actions_of`
    has_masks = False
    renders = True  # as far as is known without trying
    one_at_a_time = False  # no two of its environments may be open together
    hints: Mapping[Path, Hint] = {}
    offsets: Mapping[str, list[float]] = {}  # see `offset_for`
    marked: Sequence[str] = ()  # see `has_few_marks`
    classes: Sequence[type] = ()  # of its wrappers and its environment
    notices: Sequence[str] = ()  # to show when training starts
    registered_id: str | None = None  # with Gymnasium, and with its version
    engine_note = ""  # if other code than the task's own steps it
    joined_masks = False  # see `Actions.mask`
    changes_rewards = False  # training may see other rewards than evaluation

    @cached_property
    def actions(self) -> Actions:
        return actions_of(self.action_space, self.action_levels)

    @property
    def longest_episode(self) -> int:
        return self.time_limit

    @property
    def independence(self) -> Independence:
        return Independence(True, True)

    @property
    def evaluation_copies(self) -> int:
        """The most that evaluation runs side by side."""
        return 256

    @abstractmethod
    def batched(self, size: int) -> BatchedEnv: ...

    def for_training(self, size: int) -> BatchedEnv:
        """Like `batched`, but episodes may start in more places than the task's own."""
        return self.batched(size)

    @abstractmethod
    def single(self, render: bool = False) -> gym.Env[Any, Any]:
        """One Gymnasium environment, with the time limit."""


class SimulatorEnv(gym.Env[Any, Any]):
    """The Gymnasium face of a simulator of size one. Its time limit comes from a wrapper."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, domain: Domain, simulator: Simulator, render_mode: str | None) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode={render_mode!r}: expected None or 'rgb_array'")
        self.observation_space = domain.observation_space
        self.action_space = domain.action_space
        self.render_mode = render_mode
        self._simulator = simulator

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._simulator.reset(np.ones(1, bool), self.np_random)
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.action_space.contains(action):
            raise ValueError(f"action {action!r} is not in {self.action_space}")
        outcome = self._simulator.step(np.array([action], np.int64))
        return self._observation(), float(outcome.reward[0]), bool(outcome.terminated[0]), False, {}

    def render(self) -> Any:
        return self._frame() if self.render_mode else None

    def _observation(self) -> Any:
        observation = self._simulator.observations[0]
        return observation if observation.ndim else int(observation)

    def _frame(self) -> np.ndarray:
        raise NotImplementedError
