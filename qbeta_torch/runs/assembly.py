"""The agent, collector and learner that a config describes."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch

from qbeta_torch.config import code
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.base import BatchedEnv
from qbeta_torch.domains.spaces import Actions, ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.learning.agent import Agent, Policy
from qbeta_torch.learning.collector import Behaviour, Collector
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.network import QNetwork
from qbeta_torch.learning.objective import Objective
from qbeta_torch.learning.states import Describer
from qbeta_torch.learning.terminations import EarlyStop, Ramp, StateFunction
from qbeta_torch.runs.problem import Problem


def pick_device(name: str) -> torch.device:
    present = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    present += ["mps", "cpu"] if torch.backends.mps.is_available() else ["cpu"]
    device = {"auto": present[0], "cuda": "cuda:0"}.get(name, name)
    if device not in present:
        raise InputError(f"device={name} is not present. Expected auto or {' or '.join(present)}.")
    return torch.device(device)


def build_agent(config: Config, problem: Problem, objects: code.Objects, device: str) -> Agent:
    """An untrained agent. Its weights are drawn from torch's generator."""
    layout = ObservationLayout(problem.domain.observation_space)
    actions, options = Actions(problem.domain.action_space), problem.options
    learned: list[EarlyStop] = [
        problem.zeta if config.algorithm == "offpolicy_plain" else problem.beta,
        *(Ramp(beta, beta) for beta in config.extra_betas if beta != config.beta),
    ]
    settings = config.network
    network = QNetwork(
        layout.parts,
        len(options),
        settings.hidden,
        heads=len(learned),
        waves=settings.waves,
        frequency=settings.frequency,
        body=code.function(settings.body, objects, "network"),
        gap_scale=settings.gap_scale,
    )
    beta_of_state = None
    if isinstance(problem.beta, StateFunction) and config.algorithm == "qbeta":
        beta_of_state = problem.beta
    describe = Describer(layout, options, beta_of_state)
    greedy = config.target_policy == "greedy"
    policy = Policy(network.to(pick_device(device)).eval(), describe, actions, greedy)
    return Agent(policy, problem.beta, learned, config.epsilon, config.epsilon_opt)


def build_collector(config: Config, problem: Problem, agent: Agent, env: BatchedEnv) -> Collector:
    _require_sound_noise(config, problem)
    behaviour = Behaviour(
        zeta=problem.beta if config.algorithm == "onpolicy_plain" else problem.zeta,
        epsilon=Ramp(config.epsilon_start, config.epsilon, config.epsilon_fraction),
        epsilon_opt=config.epsilon_opt,
        max_segment=config.max_segment,
    )
    rng = generator(config.seed, "behaviour")
    collector = Collector(
        env, agent._policy, behaviour, config.buffer.capacity, config.all_options, rng
    )
    # The values would depend on the masks, which `Agent.q_values` is not given.
    if config.network.gap_scale != 1 and env.action_masks is not None:
        raise InputError("This environment has action masks, so network.gap_scale must be 1.")
    return collector


def build_learner(config: Config, agent: Agent) -> Learner:
    objective = Objective(
        config.gamma,
        agent._learned,
        greedy=agent._policy.greedy,
        plain=config.algorithm != "qbeta",
        all_options=config.all_options,
        cap_values=config.learner.cap_values,
    )
    learning_rate = Ramp(config.learner.learning_rate, 0.0)
    return Learner(agent._policy.network, objective, learning_rate, config.learner.target_update)


def generator(seed: int, purpose: str, *more: Any) -> np.random.Generator:
    """Independent streams, so that evaluating or drawing never changes what is learned."""
    return np.random.default_rng([seed, *more, *purpose.encode()])


def _require_sound_noise(config: Config, problem: Problem) -> None:
    space, options = problem.domain.action_space, problem.options
    if config.epsilon_opt and isinstance(space, gym.spaces.Box) and not space.is_bounded():
        raise InputError(
            f"epsilon_opt={config.epsilon_opt} draws uniform actions, and {space} is unbounded. "
            "Expected epsilon_opt=0."
        )
    stochastic = options.reports_policy & ~options.deterministic
    if config.all_options and not config.epsilon_opt and stochastic.any():
        raise InputError(
            f"Option {options.names[stochastic.argmax()]!r} is stochastic, so all_options=true "
            "needs epsilon_opt above 0. Set that, or all_options=false."
        )
