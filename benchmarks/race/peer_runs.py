"""Trains a peer against the stopwatch, and scores it."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from benchmarks.race.course import Point, Stopwatch, Task
from benchmarks.race.inputs import SameInputs, split
from benchmarks.race.peers import ENDLESS, Peer
from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator, isolate_torch
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.interface import Domain

OBSERVE_EVERY = 2048  # steps between changes to the input statistics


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
            unseen = torch.from_numpy(np.concatenate(self._unseen))
            self._network.observe(split(unseen, self._network.parts))
            self._unseen = []

    def _on_step(self) -> bool:
        if self._standardises:
            self._unseen.append(self.locals["new_obs"])
        return self._stopwatch.goes_on(self.num_timesteps)


def course_of(config: Config) -> tuple[Domain, Actor]:
    """Return the domain, and an actor to take inputs from."""
    problem = build_problem(config, {})
    return problem.domain, build_actor(config, problem, {}, "cpu")


def run_peer(task: Task, peer: Peer, seed: int) -> list[Point]:
    torch.distributions.Distribution.set_default_validate_args(False)  # saves PPO time
    config = task.config(seed, f"network.learn_frequencies=false {task.peers_inputs}")
    rng = generator(seed, "race")
    with ExitStack() as resources:
        isolate_torch(config, resources)
        domain, actor = course_of(config)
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
            observations, rewards, finished, _ = env.step(_actions(model, observations, size, rng))
            counted = remaining > 0
            totals += counted * (rewards if task.measure == "return" else 1)
            remaining -= finished & counted
    return (totals.reshape(2, size).sum(1) / episodes).tolist()


def _actions(model: Any, observations: Any, greedy: int, rng: np.random.Generator) -> np.ndarray:
    """The first `greedy` rows act greedily, and the rest as in training."""
    preferences, noise = _preferences(model, observations, rng)
    preferences[greedy:] += noise[greedy:]
    return preferences.argmax(1)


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
