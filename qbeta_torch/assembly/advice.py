"""The guide and the logged episodes that a config describes."""

import hashlib
from functools import partial

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.agent import Agent
from qbeta_torch.agent.policy import Policy
from qbeta_torch.config import code
from qbeta_torch.config.exact_values import untagged
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.logged import Episode, read_episodes
from qbeta_torch.options.guide import Guide
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.episodes import buffer_of
from qbeta_torch.replay.logs import Logs


def build_guide(config: Config, objects: code.Objects, policy: Policy) -> Guide | None:
    """A guide that is a run must be among the `objects` already."""
    given = objects.get("guide")
    if given is None and isinstance(config.guide, dict):
        named = code.build(config.guide | {"_partial_": True}, "guide")
        given = partial(named.func, *named.args, **untagged(named.keywords))
    if given is None:
        return None
    weights = given._actor.policy.network.parameters() if isinstance(given, Agent) else ()
    digest = hashlib.sha256(b"".join(each.numpy(force=True).tobytes() for each in weights))
    return Guide(given, policy.describe.layout, policy.actions, digest.hexdigest())


def logged_episodes(config: Config, objects: code.Objects, policy: Policy) -> list[Episode]:
    if not config.demos:
        return []
    demos = objects.get("demos", config.demos)
    if isinstance(demos, dict) and demos.keys() & {"_target_", "_object_"}:
        demos = code.build(demos, "demos")
    return read_episodes(demos, policy.describe.layout, policy.actions)


def show_a_reward(episodes: list[Episode]) -> bool:
    """Logs whose steps all pay alike give nothing to exploit, so the search must go on."""
    return len({reward for episode in episodes for reward in episode.rewards.tolist()}) > 1


def build_logs(episodes: list[Episode], actor: Actor, collector: Collector) -> Logs:
    masked = collector.env.action_masks is not None
    return Logs(episodes, buffer_of(episodes, actor, collector.buffer, masked), collector.standing)
