"""Any Gymnasium environment as a domain."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TimeLimit

from qbeta_torch.domains.conventions import (
    Conventional,
    TaskReward,
    mask_method,
    text_entries,
    with_text_as_bytes,
    without_text,
)
from qbeta_torch.domains.gym_batch import GymBatch
from qbeta_torch.domains.independence import independence
from qbeta_torch.domains.interface import NOMINAL_LIMIT, PATIENCE, BatchedEnv, Domain, Independence
from qbeta_torch.domains.packages import comes_from
from qbeta_torch.domains.parts import Hint
from qbeta_torch.domains.pool import PoolBatch, PoolTask
from qbeta_torch.domains.probe import Survey, first_resets, has_one_mission, require_spaces, survey
from qbeta_torch.domains.seeding import SeededOnce, layers
from qbeta_torch.domains.wrappers import (
    StatedLimit,
    Wrapper,
    limit_wrappers,
    own_limit,
    require_steady_observations,
    true_action_space,
    without_reward_statistics,
    wrapped,
)
from qbeta_torch.errors import InputError, brief

SIDE_BY_SIDE, SIDE_BY_SIDE_IN_A_POOL = 16, 128

EnvFactory = Callable[..., gym.Env[Any, Any]]


class GymDomain(Domain):
    """Makes environments from a factory, with their wrappers and a time limit."""

    _spec: EnvSpec | None = None
    move_names: Sequence[str]  # if a preset knows what the actions are
    pool: PoolTask | None = None  # if EnvPool steps the environments

    def __init__(
        self,
        factory: EnvFactory,
        time_limit: int | None = None,
        processes: bool = False,
        wrappers: Sequence[Wrapper] = (),
        training_wrappers: Sequence[Wrapper] = (),
        action_levels: int | None = None,
        reads_text: bool = False,
        known: Survey | None = None,
    ) -> None:
        """With a whole survey `known` from a checkpoint, no environment is reset or stepped."""
        self.action_levels = action_levels
        self._factory, self._wrappers = factory, wrappers
        self._training_wrappers = training_wrappers
        self._processes = processes
        self._stated_limit = time_limit
        self.changes_rewards = bool(training_wrappers)
        self.survey = dict(known or {})
        is_surveyed = "hints" in self.survey
        with closing(self._make()) as earlier:  # a device may allow only one at a time
            self._read_spaces(earlier, reads_text)
            resets = [] if is_surveyed else first_resets(earlier, self.observation_space)
        with closing(self._make()) as env:
            if earlier.unwrapped is env.unwrapped:
                raise InputError("The environment factory must make a new environment each time.")
            if not is_surveyed:
                self.survey |= survey(env, self, resets, may_step=known is None)
            self._read_limits(env)
        self.hints = {tuple(at): Hint(tuple(c), s) for at, c, s in self.survey["hints"]}
        self.has_masks, self.offsets = self.survey["has_masks"], self.survey["offsets"]
        self.marked = self.survey.get("marked", [])

    def _read_spaces(self, env: gym.Env[Any, Any], reads_text: bool) -> None:
        require_spaces(env)
        self.renders = "rgb_array" in (env.metadata.get("render_modes") or ())
        self.classes = [type(layer) for layer in layers(env)]
        self.is_minigrid = comes_from(env, "minigrid")
        constant = has_one_mission(env)
        read = with_text_as_bytes if reads_text and not constant else without_text
        self.observation_space = read(env.observation_space)
        self.action_space = true_action_space(env)
        self.registered_id = spec.id if (spec := env.unwrapped.spec) else None
        self._spec = gym.registry.get(self.registered_id or "")
        self.joined_masks = mask_method(env) is not None
        self.notices = [
            f"{name} is text, which the agent does not see."
            for name in text_entries(env.observation_space)
            if not (reads_text or constant)
        ]

    def _read_limits(self, env: gym.Env[Any, Any]) -> None:
        """Only a stated limit is imposed. The environment's own may count other steps, or none."""
        self.own_limit = max(own_limit(env), self.survey["own_limit"])  # BabyAI sets it at a reset
        limits = [each._max_episode_steps for each in limit_wrappers(env)]
        self._declared_limit = self._stated_limit or min(limits, default=None)
        self.time_limit = self._declared_limit or max(self.own_limit, NOMINAL_LIMIT)
        if not self._stated_limit:
            self.patience = max(PATIENCE, 10 * (self._declared_limit or self.own_limit))

    @property
    def longest_episode(self) -> int:
        return self._declared_limit or self.own_limit or self.time_limit

    @cached_property
    def independence(self) -> Independence:
        return independence(self.single, self.actions)

    @property
    def evaluation_copies(self) -> int:
        if self.pool:
            return SIDE_BY_SIDE_IN_A_POOL
        # Otherwise each instance would begin with the same scenario, or the same draws.
        return SIDE_BY_SIDE if self.independence.of_earlier_episodes else 1

    def use_pool(self, task: PoolTask) -> None:
        task.require_like(self)
        self.pool = task
        self.patience = None if self._declared_limit else self.patience
        self.engine_note = f"EnvPool steps the environments, with its own {task.id}."

    def batched(self, size: int, training: bool = False) -> BatchedEnv:
        if self.pool:
            return PoolBatch(self, self.pool, size, training)
        return GymBatch(self, partial(self.single, training=training), size, self._processes)

    def for_training(self, size: int) -> BatchedEnv:
        return self.batched(size, training=True)

    def single(self, render: bool = False, training: bool = False) -> gym.Env[Any, Any]:
        env = self._make()
        if render and env.render_mode != "rgb_array":
            env.close()
            env = self._make_rendering()
        env = without_reward_statistics(env)
        if self._stated_limit:
            env = StatedLimit(env, self._stated_limit, self.survey.get("insists_on_limit", True))
        elif self.patience:
            env = TimeLimit(env, self.patience)
        task = None
        if training and self._training_wrappers:
            task = TaskReward(env)
            env = wrapped(task, self._training_wrappers, "domain.training_wrappers")
        require_steady_observations(env)
        if task and _spaces(env) != _spaces(task):
            raise InputError(
                "domain.training_wrappers changed the spaces, so the agent could not be evaluated "
                "without them. Such wrappers go in domain.wrappers."
            )
        env = SeededOnce(env, self.survey["needs_every_seed"])
        return Conventional(env, self.observation_space, self.actions, task)

    def _make_rendering(self) -> gym.Env[Any, Any]:
        try:
            with warnings.catch_warnings():  # the error below says it more plainly
                warnings.filterwarnings("ignore", ".*not in the possible render_modes")
                return self._make(render_mode="rgb_array")
        except (TypeError, InputError) as error:
            if isinstance(error, InputError) and not isinstance(error.__cause__, TypeError):
                raise
            raise InputError(
                "A video needs an environment, or its factory, that takes render_mode="
                "'rgb_array' and has a render method. Nothing else needs one."
            ) from None

    def _make(self, **kwargs: Any) -> gym.Env[Any, Any]:
        try:
            env = self._factory(**kwargs)
        except (InputError, gym.error.UnregisteredEnv):
            if not self._spec or self._spec.id in gym.registry:
                raise
            gym.registry[self._spec.id] = self._spec  # a spawned process lacks a notebook's ids
            env = self._factory(**kwargs)
        if not isinstance(env, gym.Env):
            raise InputError(f"The environment factory returned {brief(env)}, not a gymnasium.Env.")
        return wrapped(env, self._wrappers, "domain.wrappers")


def _spaces(env: gym.Env[Any, Any]) -> tuple[gym.Space[Any], gym.Space[Any]]:
    return env.observation_space, env.action_space
