"""Stable-Baselines3's PPO and DQN as entries."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from benchmarks.race.course import Point, Stopwatch, Task
from benchmarks.race.inputs import SameEncoders, SameInputs
from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.network import Perceptron, QNetwork
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator, isolate_torch
from qbeta_torch.domains.interface import Domain

ENDLESS = 10**10  # steps. The clock ends a run
OBSERVE_EVERY = 2048  # steps between changes to the input statistics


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

    def build(self, env: VecEnv, network: QNetwork, seed: int) -> BaseAlgorithm:
        if self.normalize_rewards:
            env = VecNormalize(env, norm_obs=False, gamma=self.gamma)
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
                optimizer_kwargs={"fused": True, "betas": self.betas, "eps": 1e-5},
            ),
        )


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


class _Referee(BaseCallback):
    """Keeps the input statistics, and lets the stopwatch evaluate and end the run."""

    def __init__(self, stopwatch: Stopwatch, network: QNetwork) -> None:
        super().__init__()
        self._stopwatch = stopwatch
        self._network = network
        self._standardises = network.parts[0].kind == "real"
        self._unseen: list[np.ndarray] = []

    def _on_rollout_start(self) -> None:
        """PPO's ratios need the statistics to stand still from a rollout until its updates end."""
        if sum(map(len, self._unseen)) >= OBSERVE_EVERY:
            self._network.observe([torch.from_numpy(np.concatenate(self._unseen))])
            self._unseen = []

    def _on_step(self) -> bool:
        if self._standardises:
            self._unseen.append(self.locals["new_obs"])
        return self._stopwatch.goes_on(self.num_timesteps)


# The peers' settings were tuned on these inputs.
PEERS_INPUTS = "domain.read_text=false network.learn_frequencies=false"


def run_peer(task: Task, peer: Peer, seed: int) -> list[Point]:
    torch.distributions.Distribution.set_default_validate_args(False)  # saves PPO time
    config, rng = task.config(seed, f"{PEERS_INPUTS} {task.peers_inputs}"), generator(seed, "race")
    with ExitStack() as resources:
        isolate_torch(config, resources)
        problem = build_problem(config, {})
        domain, actor = problem.domain, build_actor(config, problem, {}, "cpu")
        engine = resources.enter_context(closing(domain.for_training(peer.n_envs)))
        env = SameInputs(engine, actor, generator(seed, "peer"), peer.reward_scale, peer.bonus)
        model = peer.build(env, actor.policy.network, seed)

        def evaluate(episodes: int) -> float:
            return task.best(*play(model, task, domain, actor, episodes, rng))

        stopwatch = Stopwatch(task, evaluate)
        model.learn(ENDLESS, _Referee(stopwatch, actor.policy.network), log_interval=None)  # type: ignore[arg-type]
    return stopwatch.curve


def play(
    model: BaseAlgorithm,
    task: Task,
    domain: Domain,
    actor: Actor,
    episodes: int,
    rng: np.random.Generator,
) -> list[float]:
    """Return the greedy policy's score, and that of the policy that trains, which cannot loop.

    Each copy plays a fixed share of the episodes, as in this project's own evaluation.
    """
    size = min(episodes, domain.evaluation_copies)
    remaining, totals = np.tile((episodes + np.arange(size)) // size, 2), np.zeros(2 * size)
    with closing(SameInputs(domain.batched(2 * size), actor, rng)) as env:
        observations: Any = env.reset()
        while remaining.any():
            preferences, noise = _preferences(model, observations, rng)
            preferences[size:] += noise[size:]
            observations, rewards, finished, _ = env.step(preferences.argmax(1))
            counted = remaining > 0
            totals += counted * (rewards if task.measure == "return" else 1)
            remaining -= finished & counted
    return (totals.reshape(2, size).sum(1) / episodes).tolist()


@torch.no_grad()
def _preferences(
    model: Any, observations: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return [N, actions] numbers whose largest is greedy, and noise that makes it explore."""
    inputs = torch.from_numpy(observations)
    if isinstance(model, sb3.DQN):
        values = model.q_net(inputs).numpy()
        explores = rng.random((len(values), 1)) < model.exploration_final_eps
        return values, explores * rng.random(values.shape) * 1e9
    logits = model.policy.get_distribution(inputs).distribution.logits.numpy()
    return logits, rng.gumbel(size=logits.shape)
