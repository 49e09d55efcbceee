"""A few resets and steps, which name an environment's mistakes and show what its spaces omit."""

import copy
import inspect
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.conventions import Conventional, text_entries
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.packages import comes_from
from qbeta_torch.domains.parts import Reading, has_few_marks, offset_for
from qbeta_torch.domains.seeding import (
    SeededOnce,
    generators_of,
    seed_shared,
    shared_draws,
    shared_kept,
)
from qbeta_torch.domains.spaces import ObservationLayout, checksum, follow, leaves, take
from qbeta_torch.domains.wrappers import own_limit
from qbeta_torch.errors import InputError, brief

MINIGRID_CODES = (11, 6, 4)  # objects, colours, and a door's states or the agent's directions
RESETS, STEPS = 4, 8
RESET, STEP = "observation, info", "observation, reward, terminated, truncated, info"

# What `survey` found, as plain data. A checkpoint keeps it.
Survey = dict[str, Any]


class Start(NamedTuple):
    """What one reset gave."""

    observation: Any
    info: dict[str, Any]
    signature: tuple[Any, ...]  # of the observation, and of the generators' states


def require_spaces(env: gym.Env[Any, Any]) -> None:
    name = type(env.unwrapped).__name__
    for kind in ("observation_space", "action_space"):
        if not isinstance(getattr(env, kind, None), gym.Space):
            raise InputError(f"The environment {name} needs an {kind} from gymnasium.spaces.")
    try:
        inspect.signature(env.unwrapped.reset).bind(seed=0, options=None)
    except TypeError:
        raise InputError(f"Expected {name}.reset(self, *, seed=None, options=None).") from None


def first_resets(env: gym.Env[Any, Any], space: gym.Space[Any]) -> list[Start]:
    """`space` is the observation space as it is read."""
    layout, seeded, starts = ObservationLayout(space, Reading("vector")), SeededOnce(env), []
    with shared_kept():
        for seed in range(RESETS):
            seed_shared(seed)
            observation, info = _checked(env, "reset", seeded.reset(seed=seed), RESET)
            batch = _as_batch(env, "reset", observation, layout)
            signature = (checksum(batch), shared_draws(), *map(_next_draw, generators_of(env)))
            starts.append(Start(copy.deepcopy(observation), info, signature))
    return starts


def survey(env: gym.Env[Any, Any], domain: Domain, twins: list[Start], may_step: bool) -> Survey:
    """`twins` are the `first_resets` of another instance."""
    space = domain.observation_space
    starts = first_resets(env, space)
    alike = [one.signature == other.signature for one, other in zip(starts, twins, strict=True)]
    read = Conventional(env, space, domain.actions)
    mask = read.mask(starts[-1].observation, starts[-1].info)
    # Frames that an environment stacks by itself show only in a step.
    may_stack = any(len(leaf.shape) == 4 for _, leaf in leaves(space))
    count = STEPS if may_step else int(may_stack and not env.has_wrapper_attr("stack_size"))
    with shared_kept():
        seed_shared(0)
        later, masks = _first_steps(read, domain, mask, count)
    seen = [start.observation for start in starts] + later
    found: Survey = {"hints": [], "offsets": {}, "marked": []}
    for path, leaf in ObservationLayout(space, Reading("vector")).leaves.items():
        values = [np.asarray(follow(each, path)) for each in seen]
        found["hints"].append([list(path), *_hint(env, *values[RESETS - 1 : RESETS + 1])])
        found["marked"] += [leaf.name] * has_few_marks(values)
        is_goal = path[:1] in (
            ("achieved_goal",),
            ("desired_goal",),
        )  # replay swaps goals, and rewards them
        if not is_goal and (offset := offset_for(leaf.space, values)):
            found["offsets"][leaf.name] = offset
    return found | {
        "has_masks": mask is not None or (may_step and masks),
        "own_limit": own_limit(env),
        "needs_every_seed": alike[0] and not all(alike),
    }


def _first_steps(
    read: Conventional, domain: Domain, mask: np.ndarray | None, count: int
) -> tuple[list[Any], bool]:
    """Return the observations of up to `count` random steps, and whether any came with a mask."""
    env, actions, rng = read.env, domain.actions, np.random.default_rng(0)
    layout = ObservationLayout(domain.observation_space, Reading("vector"))
    seen, has_masks = [], False
    for _ in range(count):
        action = random_action(actions, mask, rng)
        observation, _, terminated, truncated, info = _checked(env, "step", env.step(action), STEP)
        if terminated:  # nothing is read of an episode's end
            break
        _as_batch(env, "step", observation, layout)
        seen.append(copy.deepcopy(observation))
        mask = read.mask(observation, info, is_last=truncated)
        has_masks |= mask is not None
        if truncated:
            break
    return seen, has_masks


def random_action(actions: Actions, mask: np.ndarray | None, rng: np.random.Generator) -> Any:
    """An allowed action, as the environment takes it."""
    if actions.width:
        masks = None if mask is None else mask[None]
        return take(actions.to_env(actions.uniform(1, masks, rng)), 0)
    space = copy.deepcopy(actions.space)  # it may be unbounded
    space.seed(int(rng.integers(2**31)))
    return space.sample()


def _checked(env: gym.Env[Any, Any], method: str, answer: Any, form: str) -> Any:
    fits = isinstance(answer, tuple) and len(answer) == form.count(",") + 1
    if not fits or not isinstance(answer[-1], dict):
        name = type(env.unwrapped).__name__
        raise InputError(f"{name}.{method} returned {brief(answer)}. Expected ({form}).")
    return answer


def _as_batch(env: gym.Env[Any, Any], method: str, seen: Any, layout: ObservationLayout) -> Any:
    try:
        batch, single = layout.as_batch(seen)
    except InputError as error:
        if "read_text" in str(error):
            raise
        single = False
    if not single:
        raise InputError(
            f"{type(env.unwrapped).__name__}.{method} returned the observation {brief(seen)}, "
            f"which does not fit {env.observation_space}."
        )
    return batch


def _next_draw(generator: Any) -> float:
    """It tells the generator's state from others."""
    if isinstance(generator, torch.Generator):
        return torch.rand((), generator=generator).item()
    return generator.random()


def has_one_mission(env: gym.Env[Any, Any]) -> bool:
    """Most MiniGrid tasks declare that theirs never changes. BabyAI's declare so wrongly."""
    space = env.observation_space
    if not isinstance(space, spaces.Dict) or text_entries(space) != ["observation['mission']"]:
        return False
    varies = getattr(space["mission"], "ordered_placeholders", True) is not None
    return not varies and type(space["mission"]).__name__ == "MissionSpace"


def _hint(
    env: gym.Env[Any, Any], first: np.ndarray, second: np.ndarray | None = None
) -> tuple[list[int], bool]:
    """Return the fields of a `Hint`, from one leaf's values before and after a step."""
    grid = first.ndim > 2 and first.shape[-1] == len(MINIGRID_CODES)
    codes = grid and comes_from(env, "minigrid") and (first < MINIGRID_CODES).all()
    stacked = env.has_wrapper_attr("stack_size") and first.shape[:1] == (
        env.get_wrapper_attr("stack_size"),
    )
    if first.ndim == 4 and not stacked and second is not None:
        stacked = np.array_equal(first[1:], second[:-1])
    return list(MINIGRID_CODES) if codes else [], bool(stacked)
