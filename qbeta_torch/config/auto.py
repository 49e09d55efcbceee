"""What `auto` stands for: the settings that follow from the others, and from the task.

A rule is a condition and the values that follow from it. Later rules beat earlier ones, and a rule
only ever fills in a setting that is still open.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from qbeta_torch.config.settings import Settings, merged, nested, value_at

AUTO = "auto"
# These two mark an open setting otherwise: `auto` is itself a way of observing, and a ζ that is
# null selects excursions.
OPEN = {"domain.observe_as": "default", "zeta": None}

FEW_STEPS = 10_000  # with fewer, large batches or a long warm-up would leave too few updates
SHORT_RUN = 100_000  # below this, a target network keeps more runs out of loops, and costs little
FEW_INPUTS, FEW_DIMENSIONS = 32, 8
FEWEST_ENVS, MOST_ENVS = 16, 256
PAPERS_ZETA, PAPERS_LEVELS = 0.2, 3

USUAL: Settings = {
    "domain.observe_as": "auto",
    "domain.read_text": True,
    "domain.action_levels": None,
    "hindsight": False,
    "discover": "novelty",
    "epsilon_fraction": 0.005,
    "epsilon_opt": 0.0,
    "temperature": {"start": 0.3, "end": 0.0, "fraction": 0.7},
    "network.hidden": [128, 128],
    "network.waves": 64,
    "network.frequency": 1.0,
    "network.learn_frequencies": True,
    "network.gap_scale": 5.0,
    "learner.batch_size": 512,
    "learner.window": 8,
    "learner.recency": {"start": 0.85, "end": 0.3, "fraction": 1.0},
    "learner.cap_values": False,
    "learner.warmup": 1000,
    "learner.learning_rate": 0.003,
    "learner.target_update": 1.0,
    "learner.successes": 0.3,
    "learner.uncorrected": {"start": 0.85, "end": 0.0, "fraction": 0.7},
}
# A soft μ strays in every dimension at once, and uncorrected returns take in all of that.
SHORT_RETURNS = {"start": 0.6, "end": 0.0, "fraction": 0.7}
# With many, each dimension's maximum picks up noise, which long returns keep out of the targets.
LONG_RETURNS = {"start": 1.0, "end": 0.0, "fraction": 0.9}
# An actor climbs its critic, and would exploit any noise in it. So the critic takes more steps.
EXACT: Settings = {
    "network.hidden": [128, 128],
    "learner.learning_rate": 0.003,
    "learner.window": 4,
    "learner.target_update": 0.3,
    "learner.recency": 0.5,
}
EXACT_RETURNS = {"start": 0.7, "end": 0.0, "fraction": 1.0}
# With many dimensions there is more noise to exploit, and longer returns keep it out.
MANY_AMOUNTS: Settings = {
    "learner.learning_rate": 0.0015,
    "learner.window": 8,
    "learner.target_update": 0.1,
    "learner.uncorrected": 0.9,
}
SIMPLE_INPUTS, EXACT_BATCH, EXACT_CAPACITY = 8, 256, 1_000_000
# Relabelled goals do what replaying successes does, and the cap keeps their values in range.
HINDSIGHT: Settings = {"hindsight": True, "learner.successes": 0.0, "learner.cap_values": True}
# Their rewards have a long way to flow back.
FAR_GOALS: Settings = {
    "learner.window": 8,
    "learner.target_update": 0.6,
    "learner.uncorrected": {"start": 0.85, "end": 0.0, "fraction": 1.0},
}

Rules = list[tuple[object, Settings]]
_CLOSED = object()  # a setting that has its value already


@dataclass(frozen=True)
class Task:
    """All that the rules know of a task. With these defaults, none of its rules applies."""

    numbers: int = 0  # real-valued inputs
    inputs: float = math.inf  # all inputs, where they are only numbers, flags and categories
    has_planes: bool = False  # pictures, or other stacks of two-dimensional planes
    has_tables: bool = False
    is_bulky: bool = False  # its observations or its weights take much room, and long to copy
    needs_one_process: bool = False  # on a GPU, or in a process that may start no other
    has_masks: bool = False
    steps_one_by_one: bool = False  # each environment is a Python object
    action_dimensions: int = 0  # of actions whose values are learned for each dimension apart
    amounts: int = 0  # real parts of an action that an actor gives
    has_many_amounts: bool = False
    has_long_episodes: bool = False
    has_goals: bool = False  # and a compute_reward for them
    inherited: Settings = field(default_factory=dict)  # with init, the network's keys there


def resolve(settings: Settings, task: Task) -> Settings:
    """Return the settings with each open one filled in. Only their values matter."""
    for rules in (_behaviour_rules, _rules):  # the second table reads what the first decides
        worked_out: Settings = {}
        for applies, values in rules(settings, task):
            worked_out |= values if applies else {}
        filled = [(k, _filled(k, value_at(settings, k), value)) for k, value in worked_out.items()]
        settings = merged(settings, nested(item for item in filled if item[1] is not _CLOSED))
    return settings


def _behaviour_rules(settings: Settings, task: Task) -> Rules:
    plain = settings["algorithm"] != "qbeta"
    by_the_paper = plain or settings["zeta"] is not None or settings["max_segment"]
    return [
        (True, {"behaviour": "paper" if by_the_paper else "excursions", "all_options": not plain}),
        (settings["discover"] not in (AUTO, None, []), {"behaviour": "excursions"}),
    ]


def _rules(settings: Settings, task: Task) -> Rules:
    return [(True, USUAL), *_settings_rules(settings), *_task_rules(settings, task)]


def _settings_rules(settings: Settings) -> Rules:
    steps, window = _number(settings, "steps", 1), _number(settings, "learner.window", 8)
    envs = _number(settings, "num_envs", MOST_ENVS)
    capacity = int(max(min(steps / 10, 1e6), 1e5, envs * window))
    small_batch = int(min(max(8 * window, 64), 512))

    excursions, all_options = settings["behaviour"] == "excursions", settings["all_options"]
    own_options, own_network = not are_primitive(settings["options"]), _has_own_network(settings)
    code = str([settings["options"], settings["behaviour"]])
    own_code = any(f"'{key}':" in code for key in ("_target_", "_object_", "run"))
    eigen, domain = _finds_eigenoptions(settings), value_at(settings, "domain.name")
    return [
        (True, {"buffer.capacity": capacity}),
        (True, {"learner.replay_ratio": _replay_ratio(settings)}),
        (True, {"domain.overlap": _number(settings, "threads", 1) > 1}),
        (steps < FEW_STEPS, {"learner.batch_size": small_batch, "learner.warmup": int(steps / 10)}),
        (steps < FEW_STEPS, {"learner.recency": 0.67}),  # too few are new to fill most of a batch
        (steps < SHORT_RUN, {"learner.target_update": 0.3}),
        # Eigenoptions end only where their values are sharp.
        (eigen, {"network.frequency": 4.0, "network.learn_frequencies": False}),
        (eigen, {"learner.target_update": 0.3}),
        # A history marks the states at a time limit, which no step leaves, so their values drift.
        (settings["history"], {"learner.cap_values": True}),
        (not all_options, {"learner.uncorrected": 0.0}),
        (not all_options or not excursions or own_options, {"discover": None}),
        (not excursions, {"zeta": PAPERS_ZETA}),
        # No episode only explores then, so ε must do the early exploring.
        (not excursions, {"epsilon_fraction": 0.05, "learner.successes": 0.0}),
        # The paper's rule explores by holding options, which for a Box are its levels.
        (not excursions and not own_options, {"domain.action_levels": PAPERS_LEVELS}),
        (own_options, {"epsilon_opt": 0.01}),  # a stochastic one needs some noise
        # Users' own code gets observations in their plainest form, and without text.
        (own_network, {"domain.observe_as": None, "network.learn_frequencies": False}),
        (own_network and domain == "minatar", {"domain.observe_as": "codes"}),
        (own_network and domain != "pinball", {"network.waves": 0}),
        (own_network or (own_code and "'learned':" not in code), {"domain.read_text": False}),
    ]


def _task_rules(settings: Settings, task: Task) -> Rules:
    """The keys that the task is opened with cannot be set here."""
    eigen = _finds_eigenoptions(settings)
    usual = not _has_own_network(settings) and not eigen
    # A few inputs need sharp edges, and many would only be memorised.
    frequency = round(min(3.2 / math.sqrt(task.numbers or 1), 2.5), 2)
    few_inputs, dimensions = task.inputs <= FEW_INPUTS, task.action_dimensions
    many_dimensions, all_options = dimensions > FEW_DIMENSIONS, settings["all_options"]
    # Other options, or a β of the state, may depend on the goal in ways that replay cannot know.
    may_relabel = settings["hindsight"] is True or (
        settings["hindsight"] == AUTO
        and all_options
        and are_primitive(settings["options"])
        and settings["beta"] == 1
    )
    return [
        (usual and task.numbers, {"network.frequency": frequency}),
        (usual and few_inputs, {"network.hidden": [64, 64], "learner.learning_rate": 0.005}),
        # Most of a table's numbers are noise, which sharp edges and large steps would memorise.
        (usual and task.has_tables, {"network.waves": 0, "learner.learning_rate": 0.001}),
        (True, {"num_envs": _envs(settings, task)}),
        (task.is_bulky or task.needs_one_process, {"domain.overlap": False}),
        # A costlier step is worth more replay. No rule reads the clock, so that runs repeat.
        (
            task.steps_one_by_one and not eigen,
            {"learner.replay_ratio": min(2 * _replay_ratio(settings), 10.0)},
        ),
        (task.amounts, EXACT | _exact_sizes(settings, task)),
        (task.amounts and all_options, {"learner.uncorrected": EXACT_RETURNS}),
        (task.has_many_amounts and all_options, MANY_AMOUNTS),
        (task.amounts and task.numbers > SIMPLE_INPUTS, {"network.waves": 0}),
        (task.has_goals and may_relabel, HINDSIGHT),
        (task.has_goals and may_relabel and task.amounts, {"learner.learning_rate": 0.002}),
        (
            task.has_goals and may_relabel and task.amounts and task.has_long_episodes,
            FAR_GOALS,
        ),
        (task.has_planes, {"learner.replay_ratio": _replay_ratio(settings) / 2}),  # costly updates
        (dimensions == 1, {"network.gap_scale": 1.0}),
        (dimensions and all_options, {"learner.uncorrected": SHORT_RETURNS}),
        (many_dimensions, {"network.hidden": [128, 128], "learner.learning_rate": 0.0015}),
        (many_dimensions and all_options, {"learner.uncorrected": LONG_RETURNS}),
        (task.has_masks, {"network.gap_scale": 1.0}),  # wider gaps would depend on the masks
        (True, task.inherited),
    ]


def _exact_sizes(settings: Settings, task: Task) -> Settings:
    steps, capacity = _number(settings, "steps", 1), _number(settings, "buffer.capacity", math.inf)
    is_simple = task.inputs <= SIMPLE_INPUTS and not task.has_goals
    replayed = 4e6 if is_simple else 8e6  # steps, over the whole run
    return {
        "num_envs": int(max(min(16 if steps < SHORT_RUN else 32, capacity / 8), 1)),
        "learner.replay_ratio": round(min(max(replayed / steps, 8.0), 24.0), 1),
        "learner.batch_size": 64 if steps < FEW_STEPS else EXACT_BATCH,
        "buffer.capacity": EXACT_CAPACITY,
    }


def keys_that_need_the_task(settings: Settings) -> list[str]:
    keys = {key for _, values in _task_rules(settings, Task()) for key in values}
    return [key for key in sorted(keys) if value_at(settings, key) == AUTO]


def settled(settings: Settings, saved: Settings) -> Settings:
    """Return the settings with each open one as a stored run has worked it out."""
    rules = _behaviour_rules(saved, Task()) + _rules(saved, Task())
    keys = {"agent", *(key for _, values in rules for key in values)}
    if saved["zeta"] != PAPERS_ZETA:  # then null stands for no other value than itself
        keys.remove("zeta")
    still_open = [key for key in keys if value_at(settings, key, _CLOSED) == OPEN.get(key, AUTO)]
    return merged(settings, nested((key, value_at(saved, key)) for key in still_open))


def are_primitive(options: Any) -> bool:
    """Whether the setting `options` names nothing but the task's own actions."""
    entries = options if isinstance(options, list) else [options]
    return all(set(str(entry).split("_and_")) <= {"repeat", "actions"} for entry in entries)


def _filled(key: str, value: Any, worked_out: Any) -> Any:
    """A schedule that lacks its start or its end is open in part."""
    if isinstance(value, dict) and isinstance(worked_out, dict):
        return _CLOSED if {"start", "end"} <= value.keys() else worked_out | value
    return worked_out if value == OPEN.get(key, AUTO) else _CLOSED


def _envs(settings: Settings, task: Task) -> int:
    """Fewer copies get further into their episodes, and more share the cost of each turn."""
    eigen, steps = _finds_eigenoptions(settings), _number(settings, "steps", 1)
    turns = 4000 if eigen else 6000 if task.steps_one_by_one else 3000
    is_costly = eigen or task.is_bulky or value_at(settings, "domain.processes")
    most = MOST_ENVS // 2 if is_costly else MOST_ENVS
    envs = min(max(2 ** math.floor(math.log2(steps / turns)), FEWEST_ENVS), most)
    capacity = _number(settings, "buffer.capacity", math.inf)
    return int(max(min(envs, capacity / _number(settings, "learner.window", 8)), 1))


def _replay_ratio(settings: Settings) -> float:
    """Eigenoptions are updated at this ratio too, which is costly, so they get the lowest."""
    highest = 2.0 if _finds_eigenoptions(settings) else 6.0
    return round(min(max(1.5e6 / _number(settings, "steps", 1), 2.0), highest), 1)


def _finds_eigenoptions(settings: Settings) -> bool:
    kinds = settings["discover"]
    return "eigen" in (kinds if isinstance(kinds, list) else [kinds])


def _has_own_network(settings: Settings) -> bool:
    return bool(value_at(settings, "network.body"))


def _number(settings: Settings, key: str, otherwise: float) -> float:
    """The setting may be open, or a mistake that the schema will name."""
    value = value_at(settings, key)
    return value if isinstance(value, int | float) and 1 <= value < math.inf else otherwise
