"""Makes registered environments, and imports the well-known packages that register them."""

import io
import re
import warnings
from contextlib import redirect_stderr
from functools import cache
from importlib import import_module
from typing import Any

import gymnasium as gym

from qbeta_torch.errors import InputError
from qbeta_torch.hints import program

ROBOTICS = r"Fetch|HandReach|HandManipulate|(Point|Ant)Maze_|AdroitHand|FrankaKitchen"
# A pattern for ids, the module that registers them, and what to install.
PACKAGES = (
    (r"MiniGrid-|BabyAI-", "minigrid", "minigrid"),
    (r"MinAtar/", "minatar.gym", "minatar"),
    (r"ALE/|\w+NoFrameskip-", "ale_py", "ale-py"),
    (r"LunarLander|BipedalWalker|CarRacing", "Box2D", "box2d"),
    (r"(highway|merge|roundabout|intersection|parking)-", "highway_env", "highway-env"),
    (ROBOTICS, "gymnasium_robotics", "gymnasium-robotics"),
)


class UnavailableError(InputError):
    """No installed package has an id, or all that it needs."""


def require_package(module: str, package: str, needed_by: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise UnavailableError(
            f"{needed_by} needs the package {package} ({error}). "
            f"Install it: {program('pip')} install {package}"
        ) from None


def make_registered(env_id: str, **kwargs: Any) -> gym.Env[Any, Any]:
    """Call `gymnasium.make`, and tell its failures as a user's mistake."""
    _register(env_id)
    if env_id.startswith("MinAtar/"):  # its v1 is no newer than its v0: it has fewer actions
        _ignore_minatars_version_warning()
    try:
        env = gym.make(env_id, disable_env_checker=True, **kwargs)
    except Exception as error:
        given = f" with domain.kwargs={kwargs}" if kwargs else ""
        unknown = isinstance(error, gym.error.NameNotFound | gym.error.NamespaceNotFound)
        module, name = (env_id[:-3], "Id") if env_id.endswith(".py") else ("module", env_id)
        hint = f" If a file of yours registers it, write domain.id={module}:{name}." * unknown
        missing = (
            gym.error.UnregisteredEnv | gym.error.DeprecatedEnv | gym.error.DependencyNotInstalled
        )
        kind = UnavailableError if isinstance(error, missing | ImportError) else InputError
        raise kind(f"Cannot make domain.id={env_id}{given}: {error}{hint}") from error
    return _FreshStart(env) if comes_from(env, "minatar") else env


@cache  # each change to the filters makes Python show every other warning again
def _ignore_minatars_version_warning() -> None:
    warnings.filterwarnings("ignore", ".*MinAtar.* is out of date")


def comes_from(env: gym.Env[Any, Any], package: str) -> bool:
    return any(cls.__module__.partition(".")[0] == package for cls in type(env.unwrapped).__mro__)


def _register(env_id: str) -> None:
    for pattern, module, package in PACKAGES:
        spec = gym.registry.get(env_id)
        users_own = spec is not None and not str(spec.entry_point).startswith("gymnasium.")
        if re.match(pattern, env_id) and not users_own:
            with redirect_stderr(io.StringIO()):  # Gymnasium-Robotics prints news of other tasks
                imported = require_package(module, package, f"domain.id={env_id}")
            if package == "minatar" and "MinAtar/Breakout-v0" not in gym.registry:
                imported.register_envs()
            if package == "ale-py":  # it greets on every start
                imported.ALEInterface.setLoggerMode(imported.LoggerMode.Error)


class _FreshStart(gym.Wrapper[Any, Any, Any, Any]):
    """MinAtar's sticky action outlives an episode, so that a seed alone would not repeat one."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.get_wrapper_attr("game").last_action = 0
        return self.env.reset(seed=seed, options=options)
