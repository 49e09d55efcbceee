"""The training loop that a config describes."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import gymnasium as gym

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext
from qbeta_torch.agent.checked_behaviour import CheckedBehaviour
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.assembly.actor import schedule
from qbeta_torch.assembly.discovery import build_discovery
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.discovery.excursions import Excursions
from qbeta_torch.domains.actions import MAX_ACTIONS
from qbeta_torch.domains.interface import BatchedEnv
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.action_values import ActionObjective
from qbeta_torch.learning.cap import ValueCap
from qbeta_torch.learning.follower import Follower
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.objective import Objective, OptionObjective
from qbeta_torch.learning.option_critic import OptionCritic
from qbeta_torch.learning.soap import OPTIMISERS
from qbeta_torch.learning.traces import check_trace, qbeta_trace
from qbeta_torch.loop import Loop
from qbeta_torch.replay.collector import Collector, CollectorSettings
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.replay.successes import Successes
from qbeta_torch.schedules import LinearSchedule

ROUND, MIN_ROUNDS = 6, 200  # the updates that are made together, and a run's fewest such rounds


def build_loop(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor, env: BatchedEnv
) -> Loop:
    _require_sound_noise(config, problem)
    settings, policy = config.learner, actor.policy
    factored, learns_policies = bool(policy.choices.shape), bool(problem.learned.policies)
    if config.discover and not (policy.actions.count or factored):
        raise InputError(
            f"discover cannot explore {problem.domain.action_space} beside options of your own. "
            "Expected discover=null, or options=repeat."
        )
    if factored and "eigen" in config.discovers:
        raise InputError(f"discover=eigen needs at most {MAX_ACTIONS:,} finite actions.")
    explorer, average = actor, None
    if settings.averaging < 1:  # a copy is trained and explores, and the agent is its average
        explorer = replace(actor, policy=replace(policy, network=copy.deepcopy(policy.network)))
        average = Follower(policy.network, explorer.policy.network, settings.averaging)
    counts = None
    if "novelty" in config.discovers:
        counts = VisitCounts(policy.describe.layout.parts, config.num_envs)
    discoveries: list[Discovery] = []  # filled below, since they need the collector's buffer
    collector = Collector(
        env,
        _build_behaviour(config, problem, objects, explorer, discoveries),
        CollectorSettings(
            capacity=config.buffer.capacity,
            steps=config.steps,
            with_ratios=(config.all_options and not factored) or learns_policies,
            max_segment=config.max_segment,
            with_actions=bool(config.discover) or factored or learns_policies,
            exact_chances=learns_policies,
            successes=settings.successes,
            stagger=problem.domain.longest_episode if config.behaviour == "excursions" else 0,
        ),
        counts,
        actor.new_memory(config.num_envs),
    )
    # The values would depend on the masks, which `Agent.q_values` is not given.
    if config.network.gap_scale != 1 and env.action_masks is not None:
        raise InputError("This environment has action masks, so network.gap_scale must be 1.")

    def sampler(purpose: str, successes: Successes | None = None) -> Sampler:
        windows, rng = settings.batch_size // settings.window, generator(config.seed, purpose)
        weighting = (settings.balance, successes, settings.recency)
        return Sampler(collector.buffer, windows, settings.window, rng, *weighting)

    for kind in objects.get("discover", config.discovers):
        own = sampler("discovery", collector.successes if kind == "novelty" else None)
        discoveries.append(build_discovery(kind, config, policy, own, counts))
    if len({each.name for each in discoveries}) < len(discoveries):
        raise InputError("discover: two of the methods have the same name. Give each its own.")
    return Loop(
        actor,
        collector,
        sampler("sampling", collector.successes),
        _build_learner(config, problem, objects, explorer, average),
        total=math.ceil(config.steps / config.num_envs) * config.num_envs,
        warmup=settings.warmup,
        replay_ratio=settings.replay_ratio,
        discoveries=discoveries,
        overlap=config.domain.overlap,
        turns_per_round=_turns_per_round(config),
    )


def _turns_per_round(config: Config) -> int:
    """The paper's rule updates as soon as it may."""
    if config.behaviour != "excursions":
        return 1
    steps = ROUND * config.learner.batch_size / config.learner.replay_ratio
    return max(int(min(steps, config.steps / MIN_ROUNDS) / config.num_envs), 1)


def _build_behaviour(
    config: Config,
    problem: Problem,
    objects: code.Objects,
    actor: Actor,
    discoveries: Sequence[Discovery],
) -> Behaviour:
    context = BehaviourContext(
        policy=actor.policy,
        copies=config.num_envs,
        beta=problem.beta,
        zeta=problem.beta if config.algorithm == "onpolicy_plain" else problem.zeta,
        epsilon=LinearSchedule(config.epsilon_start, config.epsilon, config.epsilon_fraction),
        epsilon_opt=config.epsilon_opt,
        rng=generator(config.seed, "behaviour"),
        rewards=RewardHistory(),
    )
    if isinstance(config.behaviour, str):
        return (
            Behaviour(context)
            if config.behaviour == "paper"
            else Excursions(context, discoveries, config.scouts)
        )
    make = code.function(config.behaviour, objects, "behaviour")
    behaviour = make(context) if make else None
    if not isinstance(behaviour, Behaviour) or getattr(behaviour, "context", None) is not context:
        raise InputError(
            f"behaviour gave {brief(behaviour)}. Expected a subclass of qbeta_torch.Behaviour, "
            "whose __init__, if it has one, calls super().__init__(context)."
        )
    return cast(Behaviour, CheckedBehaviour(behaviour))


def _build_objective(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor
) -> Objective:
    settings, network = config.learner, actor.policy.network
    if network.choices.shape:
        uncorrected = schedule(settings.uncorrected)
        temperature = actor.policy.temperature
        return ActionObjective(config.gamma, network.choices, temperature, uncorrected)
    objective = OptionObjective(
        config.gamma,
        network.choices,
        actor.learned,
        greedy=actor.policy.greedy,
        plain=config.algorithm != "qbeta",
        all_options=config.all_options or bool(problem.learned.policies),  # which corrects by ρ
        trace=code.function(settings.trace, objects, "trace") or qbeta_trace,
        temperature=actor.policy.temperature,
        uncorrected=schedule(settings.uncorrected),
    )
    check_trace(objective.trace)
    if not (learned := problem.learned).networks:
        return objective
    parts = (learned.terminations, learned.policies, learned.columns)
    return OptionCritic(objective, *parts, not config.all_options, config.deliberation_cost)


def _build_learner(
    config: Config, problem: Problem, objects: code.Objects, actor: Actor, average: Follower | None
) -> Learner:
    settings = config.learner
    return Learner(
        actor.policy.network,
        _build_objective(config, problem, objects, actor),
        LinearSchedule(settings.learning_rate, 0.0),
        settings.target_update,
        OPTIMISERS[settings.optimiser],
        ValueCap(config.gamma) if settings.cap_values else None,
        companions=[
            each for each in (problem.learned.policies, problem.learned.terminations) if each
        ],
        average=average,
    )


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
