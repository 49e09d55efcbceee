"""The training loop that a config describes."""

import copy
import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import cast

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext
from qbeta_torch.agent.checked_behaviour import CheckedBehaviour
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.assembly.actor import schedule
from qbeta_torch.assembly.advice import build_guide, build_logs, logged_episodes, show_a_reward
from qbeta_torch.assembly.discovery import build_discovery
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.requirements import require_learnable
from qbeta_torch.assembly.runtime import generator, limit_threads
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.discovery.exact_excursions import ExactExcursions
from qbeta_torch.discovery.excursions import Excursions
from qbeta_torch.domains.goals import Goals
from qbeta_torch.domains.interface import BatchedEnv
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.action_values import ActionObjective
from qbeta_torch.learning.actor_critic import ActorCriticLearner
from qbeta_torch.learning.cap import ValueCap
from qbeta_torch.learning.follower import Follower
from qbeta_torch.learning.learner import Learner, Pace, ValueLearner
from qbeta_torch.learning.objective import Objective, OptionObjective
from qbeta_torch.learning.option_critic import OptionCritic
from qbeta_torch.learning.second_core import SecondCore
from qbeta_torch.learning.soap import OPTIMISERS
from qbeta_torch.learning.traces import check_trace, qbeta_trace
from qbeta_torch.loop import Loop
from qbeta_torch.replay.collector import Collector, CollectorSettings
from qbeta_torch.replay.guiding import Guiding
from qbeta_torch.replay.hindsight import Hindsight
from qbeta_torch.replay.restarts import Restarts
from qbeta_torch.replay.sampler import Sampler, Source
from qbeta_torch.schedules import LinearSchedule

SHORTEST = 100  # steps of an episode that training cuts short
ROUND, MIN_ROUNDS = 6, 200  # the updates that are made together, and a run's fewest such rounds


def build_loop(
    config: Config,
    problem: Problem,
    objects: code.Objects,
    actor: Actor,
    env: BatchedEnv,
    resources: ExitStack,
) -> Loop:
    """`resources` ends any second process."""
    settings, policy = config.learner, actor.policy
    values_actions = bool(policy.choices.shape) or isinstance(policy, ExactPolicy)
    require_learnable(config, problem, policy, values_actions)
    learns_policies = bool(problem.learned.policies)
    guide = build_guide(config, objects, policy)
    episodes = logged_episodes(config, objects, policy)
    informed = config.hindsight or show_a_reward(episodes)
    explorer, average = actor, None
    if settings.averaging < 1:  # a copy is trained and explores, and the agent is its average
        explorer = replace(actor, policy=replace(policy, network=copy.deepcopy(policy.network)))
        average = Follower(policy.network, explorer.policy.network, settings.averaging)
    counts, layout = None, policy.describe.layout
    goals = Goals(problem.domain, layout) if config.hindsight else None
    if "novelty" in config.discovers:
        counts = VisitCounts(layout.parts, config.num_envs, goals.achieved if goals else None)
    discoveries: list[Discovery] = []  # filled below, since they need the collector's buffer
    collector = Collector(
        env,
        _build_behaviour(config, problem, objects, explorer, discoveries, informed),
        CollectorSettings(
            capacity=config.buffer.capacity,
            steps=config.steps,
            with_ratios=(config.all_options and not values_actions) or learns_policies,
            max_segment=config.max_segment,
            with_actions=bool(config.discover) or values_actions or learns_policies,
            exact_chances=learns_policies,
            with_advice=bool(config.guide or config.demos),
            successes=settings.successes,
            restarts=_restarts(config, problem, policy),
        ),
        counts,
        actor.new_memory(config.num_envs),
    )
    # The values would depend on the masks, which `Agent.q_values` is not given.
    if config.network.gap_scale != 1 and env.action_masks is not None:
        raise InputError("This environment has action masks, so network.gap_scale must be 1.")

    if guide:
        rng = generator(config.seed, "guide")
        collector.guiding = Guiding(guide, collector.standing, config.num_envs, rng)
    if goals:
        collector.hindsight = Hindsight(collector.buffer, goals)
    logs = build_logs(episodes, actor, collector) if episodes else None

    def sampler(purpose: str, *sources: Source | None) -> Sampler:
        windows, rng = settings.batch_size // settings.window, generator(config.seed, purpose)
        weighting = (
            settings.balance,
            [each for each in sources if each],
            schedule(settings.recency),
        )
        return Sampler(collector.buffer, windows, settings.window, rng, *weighting)

    for kind in objects.get("discover", config.discovers):
        own = sampler("discovery", collector.successes if kind == "novelty" else None)
        discoveries.append(build_discovery(kind, config, policy, own, counts))
    if len({each.name for each in discoveries}) < len(discoveries):
        raise InputError("discover: two of the methods have the same name. Give each its own.")
    learner = _build_learner(config, problem, objects, explorer, average)
    return Loop(
        actor,
        collector,
        sampler("sampling", collector.successes, logs, collector.hindsight),
        _on_a_second_core(learner, config, resources) if config.domain.overlap else learner,
        total=math.ceil(config.steps / config.num_envs) * config.num_envs,
        warmup=settings.warmup,
        replay_ratio=settings.replay_ratio,
        discoveries=discoveries,
        turns_per_round=_turns_per_round(config),
        logs=logs,
    )


def _on_a_second_core(learner: Learner, config: Config, resources: ExitStack) -> SecondCore:
    """One thread acts, and the others learn."""
    limit_threads(1, resources)
    return resources.enter_context(closing(SecondCore(learner, max(config.threads - 1, 1))))


def _restarts(config: Config, problem: Problem, policy: Policy) -> Restarts:
    """The paper's rule plays every episode to its end."""
    longest = problem.domain.longest_episode * (config.behaviour == "excursions")
    horizon = max(1 / max(1 - config.gamma, 1e-9), SHORTEST)
    cuts = isinstance(policy, ExactPolicy) and longest > 3 * horizon
    return Restarts(config.num_envs, longest, horizon * cuts)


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
    informed: bool,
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
        informed=informed,
    )
    if isinstance(config.behaviour, str):
        if config.behaviour == "paper":
            return Behaviour(context)
        kind = ExactExcursions if isinstance(actor.policy, ExactPolicy) else Excursions
        return kind(context, discoveries, config.scouts)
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
    settings, policy, learned = config.learner, actor.policy, problem.learned
    rate = LinearSchedule(settings.learning_rate, 0.0)
    pace = Pace(rate, settings.target_update, OPTIMISERS[settings.optimiser])
    shared = {"cap": ValueCap(config.gamma) if settings.cap_values else None, "average": average}
    if isinstance(policy, ExactPolicy):
        uncorrected, rng = schedule(settings.uncorrected), generator(config.seed, "smoothing")
        return ActorCriticLearner(policy, config.gamma, uncorrected, pace, rng, **shared)
    objective = _build_objective(config, problem, objects, actor)
    companions = [each for each in (learned.policies, learned.terminations) if each]
    return ValueLearner(policy.network, objective, pace, companions=companions, **shared)
