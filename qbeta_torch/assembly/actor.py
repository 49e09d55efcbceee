"""The network and the actor that a config describes."""

from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import Choices, action_choices
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.agent.memory import MAX_REMEMBERED_ACTIONS, History, Memory, VisitMemory
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import StateBuilder
from qbeta_torch.assembly.networks import layout_of, network_class, network_shape
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.runtime import pick_device
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config, Fading
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.goals import goal_parts
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.fast.memory import CompiledVisitMemory
from qbeta_torch.fast.network import CompiledActorCritic
from qbeta_torch.options.repeat import learned_policies
from qbeta_torch.options.terminations import StateFunction, StopChance
from qbeta_torch.schedules import LinearSchedule


def build_actor(config: Config, problem: Problem, objects: code.Objects, device: str) -> Actor:
    """Return an untrained actor. Its weights are drawn from torch's generator."""
    domain, options = problem.domain, problem.options
    layout = layout_of(config, domain, problem.assets)
    actions = domain.actions
    learned: list[StopChance] = [
        problem.zeta if config.algorithm == "offpolicy_plain" else problem.beta,
        *(LinearSchedule(beta, beta) for beta in config.extra_betas if beta != config.beta),
    ]
    memories = memories_for(config, layout, actions, domain.longest_episode)
    parts = layout.parts + [memory.part for memory in memories]
    shape = network_shape(config)
    shape["body"] = code.function(config.network.body, objects, "network")
    shape["goals"] = goal_parts(layout) if config.hindsight else None
    network: Any
    if learned_policies(options):
        assert isinstance(actions, ExactActions)
        kind = CompiledActorCritic if config.learner.compiled else ActorCritic
        network = kind(parts, action_choices(actions.finite), len(actions.real), **shape)
    else:
        factored = isinstance(actions, FactoredActions)
        choices = action_choices(actions) if factored else Choices(len(options))
        shape |= {"heads": len(learned), "gap_scale": config.network.gap_scale}
        network = network_class(config)(parts, choices, **shape)
    beta_of_state = None
    if (
        isinstance(problem.beta, StateFunction)
        and config.algorithm == "qbeta"
        and config.beta != "learned"
    ):
        beta_of_state = problem.beta
    policy_kind: Any = ExactPolicy if isinstance(network, ActorCritic) else Policy
    policy = policy_kind(
        network.to(pick_device(device)).eval(),
        StateBuilder(layout, options, beta_of_state),
        actions,
        greedy=config.target_policy == "greedy",
        temperature=schedule(config.temperature),
        memories=memories,
        enforces_masks=problem.assets.get("enforces_masks", True),
    )
    companions = problem.learned.networks.to(network.scale.device)
    noise = (config.epsilon, config.epsilon_opt)
    return Actor(policy, problem.beta, learned, *noise, domain.joined_masks, companions=companions)


def memories_for(
    config: Config, layout: ObservationLayout, actions: Actions, time_limit: int
) -> list[Memory]:
    memories: list[Memory] = []
    if config.memory:
        if not 0 < actions.count <= MAX_REMEMBERED_ACTIONS:
            raise InputError(
                f"memory=true needs a finite space of up to {MAX_REMEMBERED_ACTIONS} actions."
            )
        kind = CompiledVisitMemory if config.learner.compiled else VisitMemory
        memories.append(kind(layout.parts, actions.count, time_limit))
    if config.history:
        goals = goal_parts(layout) if config.hindsight else None
        numbers = Part("real", (actions.empty(1).size,))
        action = Part("category", (1,), (actions.count,)) if actions.count else numbers
        memories.append(History(layout.parts, action, goals[1] if goals else None))
    return memories


def schedule(setting: float | Fading) -> LinearSchedule:
    if isinstance(setting, Fading):
        return LinearSchedule(setting.start, setting.end, setting.fraction)
    return LinearSchedule(setting, setting)
