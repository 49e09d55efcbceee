"""The settings of agent=general that follow from a task's spaces."""

import math
from collections.abc import Sequence

from qbeta_torch.assembly.actor import memories_for
from qbeta_torch.assembly.networks import layout_of
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import Settings, flattened, merged, nested
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.parts import Part

FEW_INPUTS, FEW_DIMENSIONS = 32, 8
FREQUENCY, MAX_FREQUENCY = 3.2, 2.5  # the first is divided by the root of the number of inputs
# With init, these follow the checkpoint instead.
NETWORK_KEYS = ("network.hidden", "network.waves", "network.learn_frequencies")

SMALL_NETWORK = {"network.hidden": [64, 64], "learner.learning_rate": 0.005}
MANY_DIMENSIONS = {"network.hidden": [128, 128], "learner.learning_rate": 0.0015}
# A soft μ strays in every dimension at once, and uncorrected returns take in all of that.
SHORT_RETURNS = {"learner.uncorrected": {"start": 0.6, "end": 0.0, "fraction": 0.7}}
# With many, each dimension's maximum picks up noise, which long returns keep out of the targets.
LONG_RETURNS = {"learner.uncorrected": {"start": 1.0, "end": 0.0, "fraction": 0.9}}


def fitted_to(
    problem: Problem, config: Config, given: Settings, origin: Config | None = None
) -> Config:
    """Return the settings of a new run. `origin` has those of the checkpoint that it starts from.

    Each rule is a condition and what follows from it. Later rules beat earlier ones, and what the
    user has `given` beats them all.
    """
    if config.agent != "general":
        return config
    domain, actions = problem.domain, problem.domain.actions
    layout = layout_of(config, domain, problem.assets)
    memories = memories_for(config, layout, actions, domain.longest_episode)
    parts = layout.parts + [memory.part for memory in memories]
    numbers = sum(part.shape[0] for part in parts if part.kind == "real")
    frequency = round(min(FREQUENCY / math.sqrt(numbers or 1), MAX_FREQUENCY), 2)
    dimensions = len(actions.sizes) if isinstance(actions, FactoredActions) else 0
    usual = not config.network.body and "eigen" not in config.discovers
    convolves = any(part.kind in ("planes", "image") for part in parts)
    earlier = dict(flattened(origin.model_dump())) if origin else {}

    rules: list[tuple[object, Settings]] = [
        (usual and numbers, {"network.frequency": frequency}),
        (usual and _width(parts) <= FEW_INPUTS, SMALL_NETWORK),
        (convolves, {"learner.replay_ratio": config.learner.replay_ratio / 2}),  # updates are dear
        (dimensions == 1, {"network.gap_scale": 1.0}),
        (dimensions and config.all_options, SHORT_RETURNS),
        (dimensions > FEW_DIMENSIONS, MANY_DIMENSIONS),
        (dimensions > FEW_DIMENSIONS and config.all_options, LONG_RETURNS),
        (domain.has_masks, {"network.gap_scale": 1.0}),  # wider gaps would depend on the masks
        (earlier, {key: earlier.get(key) for key in NETWORK_KEYS}),
    ]
    stated = [key for key, _ in flattened(given)]
    fitted = {
        key: value
        for applies, settings in rules
        if applies
        for key, value in settings.items()
        if not any(f"{each}.".startswith(f"{key}.") for each in stated)
    }
    if domain.has_masks and "network.gap_scale" in fitted:
        domain.notices = [*domain.notices, "There are masks, so network.gap_scale=1."]
    return validated(Config, merged(config.model_dump(), nested(fitted.items())))


def _width(parts: Sequence[Part]) -> float:
    """How many inputs the network gets, where they are plain numbers, flags and categories."""
    if any(part.kind not in ("real", "flags", "category") for part in parts):
        return math.inf
    return sum(sum(part.sizes) or part.shape[0] for part in parts)
