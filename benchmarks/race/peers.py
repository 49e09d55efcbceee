"""Stable-Baselines3's PPO and DQN as entries."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from benchmarks.race.inputs import SameEncoders
from qbeta_torch.agent.network import Perceptron, QNetwork
from qbeta_torch.learning.soap import Soap

ENDLESS = 10**10  # steps. The clock ends a run


@dataclass(frozen=True, kw_only=True)
class Peer:
    """Names that Stable-Baselines3 also has mean the same here."""

    n_envs: int
    n_steps: int
    batch_size: int
    learning_rate: float
    net_arch: Sequence[int] = (64, 64)
    gamma: float = 0.99
    decay_steps: float = np.inf  # over which the learning rate falls to a tenth
    betas: tuple[float, float] = (0.9, 0.999)  # Adam's
    reward_scale: float = 1.0
    bonus: float = 0.0  # times count^−½, for the first visit to a cell in each episode

    def build(self, env: VecEnv, network: QNetwork, seed: int) -> BaseAlgorithm:
        raise NotImplementedError

    def _common(self, network: QNetwork, seed: int, **policy: Any) -> dict[str, Any]:
        def learning_rate(remaining: float) -> float:
            return self.learning_rate * max(
                1 - 0.9 * (1 - remaining) * ENDLESS / self.decay_steps, 0.1
            )

        policy |= {
            "net_arch": list(self.net_arch),
            "features_extractor_class": SameEncoders,
            "features_extractor_kwargs": {"network": network},
        }
        return {
            "learning_rate": learning_rate,
            "batch_size": self.batch_size,
            "gamma": self.gamma,
            "policy_kwargs": policy,
            "seed": seed,
            "device": "cpu",
        }


@dataclass(frozen=True, kw_only=True)
class PPO(Peer):
    n_epochs: int = 4
    gae_lambda: float = 0.95
    ent_coef: float = 0.01
    normalize_rewards: bool = False
    soap: bool = False  # this project's optimiser, in place of Adam

    def build(self, env: VecEnv, network: QNetwork, seed: int) -> BaseAlgorithm:
        if self.normalize_rewards:
            env = VecNormalize(env, norm_obs=False, gamma=self.gamma)
        adam = {"optimizer_kwargs": {"fused": True, "betas": self.betas, "eps": 1e-5}}
        return sb3.PPO(
            "MlpPolicy",
            env,
            n_steps=self.n_steps,
            n_epochs=self.n_epochs,
            gae_lambda=self.gae_lambda,
            ent_coef=self.ent_coef,
            **self._common(
                network,
                seed,
                activation_fn=torch.nn.ReLU,
                **({"optimizer_class": SoapOptimizer} if self.soap else adam),
            ),
        )


class SoapOptimizer(torch.optim.Optimizer):
    """This project's SOAP, with the interface of torch's optimisers."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        self._soap = Soap(self.param_groups[0]["params"])

    def step(self, closure: Any = None) -> Any:
        self._soap.step(self.param_groups[0]["lr"])


@dataclass(frozen=True, kw_only=True)
class DQN(Peer):
    """It has LayerNorm. Each step of all copies earns one update, which the target follows."""

    buffer_size: int
    tau: float = 0.2
    exploration_steps: float
    exploration_final_eps: float = 0.05

    def build(self, env: VecEnv, network: QNetwork, seed: int) -> BaseAlgorithm:
        return sb3.DQN(
            _LayerNormPolicy,
            env,
            n_steps=self.n_steps,
            buffer_size=self.buffer_size,
            learning_starts=1000,
            train_freq=1,
            tau=self.tau,
            target_update_interval=self.n_envs,
            exploration_fraction=self.exploration_steps / ENDLESS,
            exploration_final_eps=self.exploration_final_eps,
            **self._common(network, seed, optimizer_kwargs={"fused": True, "betas": self.betas}),
        )


class _LayerNormPolicy(DQNPolicy):
    def make_q_net(self) -> Any:
        network = super().make_q_net()
        body = Perceptron(network.features_dim, self.net_arch)
        network.q_net = torch.nn.Sequential(body, network.q_net[-1])
        return network
