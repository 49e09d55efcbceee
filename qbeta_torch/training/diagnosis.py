"""Signs that a finished run went wrong, each with what to try."""

import math
from dataclasses import dataclass

from qbeta_torch.config.schema import Config
from qbeta_torch.evaluation.episodes import Evaluation
from qbeta_torch.replay.collector import Collector

MIN_EPISODES = 10  # fewer say too little about how training went


@dataclass(frozen=True)
class Ending:
    """What is known of a run once it has finished."""

    config: Config
    collector: Collector
    evaluation: Evaluation
    recent_returns: tuple[int, float]  # the last tenth of training: episodes, and their mean return
    changes_rewards: bool


def diagnose(ending: Ending) -> list[str]:
    checks = [_endless_episodes, _endless_sums, _overestimate, _worse_than_training]
    if _no_reward(ending):  # the other signs would only follow from it
        checks[1:] = [_no_reward]
    return [message for check in checks if (message := check(ending))]


def _no_reward(ending: Ending) -> str | None:
    rewards = ending.collector.rewards
    if not rewards.none_yet or ending.evaluation.figures.get("success_once_rate"):
        return None
    advice = "more steps, a longer domain.time_limit, or a guide"
    advice += "" if ending.config.discover else ". agent=general also explores further"
    return (
        f"No reward was ever seen: no step of training paid more than {rewards.highest:g}. If the "
        f"task has a reward to find, try {advice}."
    )


def _endless_episodes(ending: Ending) -> str | None:
    if not (limit := ending.evaluation.figures.get("cut_at")):
        return None
    return (
        f"An episode did not end by itself, so the figures are those of episodes cut after "
        f"{limit:,} steps. domain.time_limit sets that number, and saves the wait for an end."
    )


def _endless_sums(ending: Ending) -> str | None:
    if ending.config.gamma < 1 or ending.collector.tally.totals["terminations"]:
        return None
    return (
        "gamma=1, but episodes only ever ended at the time limit, which the values look past. "
        "They may then grow without bound. Try gamma=0.99."
    )


def _overestimate(ending: Ending) -> str | None:
    config, evaluation = ending.config, ending.evaluation
    if config.algorithm == "offpolicy_plain" or ending.changes_rewards:  # they differ by design
        return None
    figures, predicted = evaluation.figures, evaluation.predicted_value
    realised = figures["discounted_return_mean"]
    # A time limit cuts rewards short, so the rest is credited at the network's own word.
    gap = predicted - realised - max(evaluation.value_past_the_limit, 0)
    noise = 3 * evaluation.discounted_return_std / math.sqrt(figures["episodes"])
    if gap <= max(0.5 * max(abs(predicted), abs(realised)), noise, 0.1 * evaluation.value_scale):
        return None
    return (
        f"The predicted values are far above the returns: {predicted:.3g} at the start, against "
        f"{realised:.3g} earned after discounting. Try more steps, a lower learner.target_update "
        "or gamma" + ("." if config.learner.cap_values else ", or learner.cap_values=true.")
    )


def _worse_than_training(ending: Ending) -> str | None:
    (episodes, trained), figures = ending.recent_returns, ending.evaluation.figures
    if ending.config.target_policy != "greedy" or episodes < MIN_EPISODES:
        return None
    evaluated = figures["return_mean"]
    noise = 3 * figures["return_std"] * math.sqrt(1 / figures["episodes"] + 1 / episodes)
    if trained - evaluated <= max(0.5 * abs(trained), noise):
        return None
    return (
        f"The final policy does far worse than training did: a return of {evaluated:.3g}, against "
        f"{trained:.3g} with exploration. It may be stuck in a loop. Try more steps, "
        "temperature=0.1, or history=true if the agent sees only part of the state."
    )
