"""The actor and the training loop that a config describes."""

import math
from collections.abc import Sequence

import gymnasium as gym

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext
from qbeta_torch.agent.excursions import Excursions
from qbeta_torch.agent.memory import MAX_REMEMBERED_ACTIONS, memory_part
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.agent.states import StateBuilder
from qbeta_torch.assembly.discovery import build_eigen, build_novelty
from qbeta_torch.assembly.domain import FORMAT_1
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.runtime import generator, pick_device
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config, Fading
from qbeta_torch.discovery.base import Discovery
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.base import BatchedEnv
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.agreement import fastest_form
from qbeta_torch.learning.compiled_objective import compiled_errors
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.loop import Loop
from qbeta_torch.learning.objective import ErrorFunction, Objective, tensor_errors
from qbeta_torch.learning.soap import OPTIMISERS
from qbeta_torch.learning.traces import check_trace, qbeta_trace
from qbeta_torch.options.terminations import StateFunction, StopChance
from qbeta_torch.replay.collector import Collector, CollectorSettings
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.replay.successes import Successes
from qbeta_torch.schedules import LinearSchedule


def build_actor(config: Config, problem: Problem, objects: code.Objects, device: str) -> Actor:
    """Return an untrained actor. Its weights are drawn from torch's generator."""
    layout = ObservationLayout(
        problem.domain.observation_space,
        Reading(config.domain.observe_as, config.domain.channel_axis),
        problem.domain.hints,
    )
    actions, options = Actions(problem.domain.action_space), problem.options
    learned: list[StopChance] = [
        problem.zeta if config.algorithm == "offpolicy_plain" else problem.beta,
        *(LinearSchedule(beta, beta) for beta in config.extra_betas if beta != config.beta),
    ]
    if config.memory and not 0 < actions.count <= MAX_REMEMBERED_ACTIONS:
        raise InputError(
            f"memory=true needs a finite space of up to {MAX_REMEMBERED_ACTIONS} actions."
        )
    settings = config.network
    network = QNetwork(
        layout.parts + [memory_part(actions.count)] * config.memory,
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
    temperature = _schedule(config.temperature)
    policy = Policy(
        network.to(pick_device(device)).eval(),
        describe,
        actions,
        greedy,
        temperature,
        config.memory,
        enforces_masks=FORMAT_1 not in problem.assets,  # those runs must still open
    )
    return Actor(
        policy,
        problem.beta,
        learned,
        config.epsilon,
        config.epsilon_opt,
        problem.domain.joined_masks,
    )


def build_loop(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor, env: BatchedEnv
) -> Loop:
    _require_sound_noise(config, problem)
    settings, policy = config.learner, actor.policy
    if config.discover and not policy.actions.count:
        raise InputError(
            f"discover needs a finite action space, not {problem.domain.action_space}."
        )
    counts = None
    if "novelty" in config.discovers:
        counts = VisitCounts(policy.describe.layout.parts, config.num_envs)
    discoveries: list[Discovery] = []  # filled below, since they need the collector's buffer
    collector = Collector(
        env,
        _build_behaviour(config, problem, objects, actor, discoveries),
        CollectorSettings(
            capacity=config.buffer.capacity,
            steps=config.steps,
            with_ratios=config.all_options,
            max_segment=config.max_segment,
            with_actions=bool(config.discover),
            successes=settings.successes,
        ),
        counts,
        actor.new_memory(config.num_envs),
    )
    # The values would depend on the masks, which `Agent.q_values` is not given.
    if config.network.gap_scale != 1 and env.action_masks is not None:
        raise InputError("This environment has action masks, so network.gap_scale must be 1.")

    def sampler(purpose: str, successes: Successes | None = None) -> Sampler:
        windows, rng = settings.batch_size // settings.window, generator(config.seed, purpose)
        return Sampler(collector.buffer, windows, settings.window, rng, settings.balance, successes)

    if counts:
        discoveries.append(build_novelty(config, policy, counts, sampler("discovery")))
    if "eigen" in config.discovers:
        discoveries.append(build_eigen(config, policy, collector.buffer))
    return Loop(
        actor,
        collector,
        sampler("sampling", collector.successes),
        _build_learner(config, objects, actor),
        total=math.ceil(config.steps / config.num_envs) * config.num_envs,
        warmup=settings.warmup,
        replay_ratio=settings.replay_ratio,
        discoveries=discoveries,
        overlap=config.domain.overlap,
    )


def _build_behaviour(
    config: Config,
    problem: Problem,
    objects: code.Objects,
    actor: Actor,
    explorers: Sequence[Discovery],
) -> Behaviour:
    context = BehaviourContext(
        policy=actor.policy,
        copies=config.num_envs,
        beta=problem.beta,
        zeta=problem.beta if config.algorithm == "onpolicy_plain" else problem.zeta,
        epsilon=LinearSchedule(config.epsilon_start, config.epsilon, config.epsilon_fraction),
        epsilon_opt=config.epsilon_opt,
        rng=generator(config.seed, "behaviour"),
        rewards=RewardHistory(config.num_envs),
    )
    if isinstance(config.behaviour, str):
        return Behaviour(context) if config.behaviour == "paper" else Excursions(context, explorers)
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
        temperature=actor.policy.temperature,
        uncorrected=_schedule(settings.uncorrected),
    )
    check_trace(objective.trace)
    errors: ErrorFunction = tensor_errors
    if settings.compiled:
        device = network.scale.device
        errors = fastest_form(errors, compiled_errors, objective, settings.window, device)
    learning_rate = LinearSchedule(settings.learning_rate, 0.0)
    optimiser = OPTIMISERS[settings.optimiser]
    return Learner(network, objective, learning_rate, settings.target_update, errors, optimiser)


def _schedule(setting: float | Fading) -> LinearSchedule:
    if isinstance(setting, Fading):
        return LinearSchedule(setting.start, setting.end, setting.fraction)
    return LinearSchedule(setting, setting)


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
