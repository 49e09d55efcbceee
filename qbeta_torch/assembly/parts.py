"""The actor and the training loop that a config describes."""

import math

import gymnasium as gym

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import StateBuilder
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.runtime import generator, pick_device
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.base import BatchedEnv
from qbeta_torch.domains.spaces import Actions, ObservationLayout
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.learner import ErrorFunction, Learner, fastest_form
from qbeta_torch.learning.loop import Loop
from qbeta_torch.learning.objective import Objective, tensor_errors
from qbeta_torch.learning.traces import qbeta_trace
from qbeta_torch.options.terminations import StateFunction, StopChance
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.schedules import LinearSchedule


def build_actor(config: Config, problem: Problem, objects: code.Objects, device: str) -> Actor:
    """Return an untrained actor. Its weights are drawn from torch's generator."""
    layout = ObservationLayout(problem.domain.observation_space)
    actions, options = Actions(problem.domain.action_space), problem.options
    learned: list[StopChance] = [
        problem.zeta if config.algorithm == "offpolicy_plain" else problem.beta,
        *(LinearSchedule(beta, beta) for beta in config.extra_betas if beta != config.beta),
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
        compiled=config.learner.compiled,
    )
    beta_of_state = None
    if isinstance(problem.beta, StateFunction) and config.algorithm == "qbeta":
        beta_of_state = problem.beta
    describe = StateBuilder(layout, options, beta_of_state)
    greedy = config.target_policy == "greedy"
    policy = Policy(network.to(pick_device(device)).eval(), describe, actions, greedy)
    return Actor(policy, problem.beta, learned, config.epsilon, config.epsilon_opt)


def build_loop(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor, env: BatchedEnv
) -> Loop:
    settings, collector = config.learner, build_collector(config, problem, objects, actor, env)
    sampler = Sampler(
        collector.buffer,
        windows=settings.batch_size // settings.window,
        length=settings.window,
        rng=generator(config.seed, "sampling"),
        balance=settings.balance,
    )
    return Loop(
        actor,
        collector,
        sampler,
        _build_learner(config, objects, actor),
        total=math.ceil(config.steps / config.num_envs) * config.num_envs,
        warmup=settings.warmup,
        replay_ratio=settings.replay_ratio,
    )


def build_collector(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor, env: BatchedEnv
) -> Collector:
    _require_sound_noise(config, problem)
    context = BehaviourContext(
        policy=actor.policy,
        copies=config.num_envs,
        beta=problem.beta,
        zeta=problem.beta if config.algorithm == "onpolicy_plain" else problem.zeta,
        epsilon=LinearSchedule(config.epsilon_start, config.epsilon, config.epsilon_fraction),
        epsilon_opt=config.epsilon_opt,
        rng=generator(config.seed, "behaviour"),
    )
    behaviour = _build_behaviour(config, objects, context)
    collector = Collector(
        env, behaviour, config.buffer.capacity, config.all_options, config.max_segment
    )
    # The values would depend on the masks, which `Agent.q_values` is not given.
    if config.network.gap_scale != 1 and env.action_masks is not None:
        raise InputError("This environment has action masks, so network.gap_scale must be 1.")
    return collector


def _build_behaviour(config: Config, objects: code.Objects, context: BehaviourContext) -> Behaviour:
    if isinstance(config.behaviour, str):
        return Behaviour(context)
    make = code.function(config.behaviour, objects, "behaviour")
    behaviour = make(context) if make else None
    if not isinstance(behaviour, Behaviour) or getattr(behaviour, "context", None) is not context:
        raise InputError(
            f"behaviour gave {brief(behaviour)}. Expected a subclass of qbeta_torch.Behaviour, "
            "whose __init__, if it has one, calls super().__init__(context)."
        )
    return behaviour


def _build_learner(config: Config, objects: code.Objects, actor: Actor) -> Learner:
    settings, network = config.learner, actor.policy.network
    objective = Objective(
        config.gamma,
        actor.learned,
        greedy=actor.policy.greedy,
        plain=config.algorithm != "qbeta",
        all_options=config.all_options,
        cap_values=settings.cap_values,
        trace=code.function(settings.trace, objects, "trace") or qbeta_trace,
    )
    errors: ErrorFunction = tensor_errors
    if settings.compiled:
        errors = fastest_form(objective, settings.window, network.scale.device)
    learning_rate = LinearSchedule(settings.learning_rate, 0.0)
    return Learner(network, objective, learning_rate, settings.target_update, errors)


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
