"""Lifts what older releases stored to the current format. Nothing else knows of old formats.

Format 1 has no `skills` or `novelty`, and its `training` holds the replay itself. Format 2 lays
out the replay's parts otherwise. What it hashed (visits, and the memory of the running episodes)
and its store of successes cannot be carried over, and fill again as the run goes on.
Formats 1 to 3 lack the settings that came after them.
"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qbeta_torch.config.settings import Settings, merged

log = logging.getLogger(__name__)

State = dict[str, Any]

# What a run did before each key existed, whatever the key's default is now.
BEFORE_THE_KEY: Settings = {
    "domain": {
        "overlap": False,
        "goal": None,
        "wrappers": [],
        "training_wrappers": [],
        "observe_as": None,
        "channel_axis": None,
        "read_text": False,
        "action_levels": 3,
        "engine": "gymnasium",
    },
    "agent": None,
    "deliberation_cost": 0.0,
    "behaviour": "paper",
    "discover": None,
    "discovery": {"gamma": 0.95, "eigenfunctions": 4},
    "guide": None,
    "demos": None,
    "hindsight": False,
    "scouts": 0.0,
    "memory": False,
    "history": False,
    "temperature": 0.0,
    "network": {"learn_frequencies": False, "gap_scale": 1.0},
    "learner": {
        "averaging": 1.0,
        "cap_values": False,
        "recency": 0.0,
        "successes": 0.0,
        "uncorrected": 0.0,
        "optimiser": "adam",
        "compiled": True,
        "trace": None,
    },
    "keep_replay": True,
    "init": None,
    "stop_at": None,
}


def lift_settings(settings: Settings) -> Settings:
    """Complete the settings of a run's config.yaml or checkpoint."""
    return merged(BEFORE_THE_KEY, settings)


def lift_checkpoint(content: State) -> None:
    """Bring a checkpoint's content, but for its replay, up to date in place."""
    if content["version"] == 4:
        return
    assets = content["assets"]
    content.setdefault("companions", {})
    if content["version"] == 1 or assets.pop("from_format_1", False):
        assets["enforces_masks"] = False  # it overlooked them
    # Runs that did not record these read their observations and limits by the earlier rules.
    earlier = {"tables": False, "offsets": {}, "marked": [], "survey": {"insists_on_limit": False}}
    assets |= earlier | assets
    if isinstance(content["signature"].get("actions"), list):
        del content["signature"]["actions"]  # only their shape, which the weights tell too


def point_out_unnamed_entries(content: State, path: Path) -> None:
    """Without their names, two alike entries of a Dict could be swapped unnoticed."""
    parts = list(map(str, content["signature"].get("observations", ())))
    if "observation_order" not in content["assets"] and len(set(parts)) < len(parts):
        log.warning(
            "%s does not name the entries of its observations, so they are matched by their "
            "order. Keep that as it was in training.",
            path,
        )


def lift_training(content: State, read_replay: Callable[[Any], State]) -> State:
    """Return the state that resuming needs, from a checkpoint's content and its replay file."""
    training, version = content["training"], content["version"]
    training = training | (read_replay(training["replay"]) if version > 1 else {})
    pending = dict.fromkeys(("evaluation_due", "stopped_early", "in_a_turn"), False)
    training = pending | {"replay": None} | training
    training["monitor"] = dict.fromkeys(("cut_at", "guide_return")) | training["monitor"]
    if "seeds" in (env := training["collector"]["env"]):  # at first, each reset was given its seed
        env |= {"first_seeds": env["seeds"], "journal": None} | env
    if "kind" in (behaviour := training["collector"].get("behaviour", {})):
        behaviour.setdefault("payoff", {})  # it is judged anew
    if version >= 3:
        if successes := training["collector"].get("successes"):
            successes.setdefault("bar", np.full(2, np.inf))  # until the next episode ends
        return training
    collector, monitor = training["collector"], training["monitor"]
    if version == 1:
        collector["totals"]["terminations"] = collector["totals"].get("episodes", 0)
        collector["rewards"] = {"first_signal": 0, "usual": -1.0}
        monitor["history"] = []
    tally = ("totals", "option_steps", "episode_length", "episode_return")
    collector["tally"] = {name: collector[name] for name in tally} | {"option_starts": 0}
    monitor["option_starts"] = 0
    first, usual = (collector["rewards"][key] for key in ("first_signal", "usual"))
    collector["rewards"] = {"varied": first is not None, "first_nonzero": 1 if usual else first}
    collector["rewards"] |= {
        "_calls": 10**6,
        "_samples": [usual or 0.0],
        "_by_chance": usual or 0.0,
    }
    if first and usual == 0:  # its size was not kept
        collector["rewards"]["_records"] = [[1e-30, first]]
    collector.pop("successes", None)
    if "kind" in collector.get("behaviour", {}):
        collector["behaviour"]["lots"] = 0.5
    for each in (training, *training.get("discovery", {}).values()):
        each["learner"]["optimiser"]["highest_rate"] = content["config"]["learner"]["learning_rate"]
    if training.get("balancer"):
        training["balancer"]["counts"][:] = 0
    for state in training.get("discovery", {}).values():
        for name in state.keys() & _DISCOVERY_PARTS:
            state[_DISCOVERY_PARTS[name]] = state.pop(name)
        if "_steps" in state:
            state["_steps"]["surveys"] = 0
    return training


_DISCOVERY_PARTS = {
    "network": "option_network",
    "learner": "option_learner",
    "sampler": "option_sampler",
    "optimiser": "_optimiser",
    "steps": "_steps",
}
