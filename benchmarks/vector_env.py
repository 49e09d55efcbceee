"""What Stable-Baselines3 asks of a batch of environments, besides stepping it."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv


class PlainVecEnv(VecEnv):
    render_mode = None

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def set_attr(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError

    def env_method(self, *_: Any, **__: Any) -> list[Any]:
        raise NotImplementedError
