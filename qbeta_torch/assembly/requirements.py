"""Refuses settings that are each valid, but with which this task cannot be learned rightly."""

import gymnasium as gym

from qbeta_torch.agent.policy import Policy
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.actions import MAX_ACTIONS
from qbeta_torch.errors import InputError


def require_learnable(
    config: Config, problem: Problem, policy: Policy, values_actions: bool
) -> None:
    """`values_actions` says that the network has values for actions, and not for each option."""
    _require_sound_noise(config, problem)
    if config.discover and not (policy.actions.count or values_actions):
        raise InputError(
            f"discover cannot explore {problem.domain.action_space} with your options alone. "
            "Expected discover=null, or 'actions' among the options."
        )
    every_step_teaches = values_actions or (
        config.all_options and policy.options.reports_policy.any()
    )
    if (config.guide or config.demos or config.hindsight) and not every_step_teaches:
        raise InputError(
            "guide, demos and hindsight teach the values of actions that no option chose. "
            "That needs all_options=true, and 'actions' among the options."
        )
    if config.demos and problem.domain.changes_rewards:
        raise InputError(
            "demos holds the task's own rewards, and training here may change those: by "
            "domain.training_wrappers, or by Atari's clipping. Use domain.wrappers in their place, "
            "and log the wrapped task."
        )
    if values_actions and "eigen" in config.discovers:
        raise InputError(f"discover=eigen needs at most {MAX_ACTIONS:,} finite actions.")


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
