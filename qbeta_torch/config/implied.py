"""Settings that follow from those that the user gave, and beat the defaults."""

import logging
import math
import re
from typing import Any

from qbeta_torch.config.settings import Settings, flattened, merged, nested

log = logging.getLogger(__name__)

FEW_STEPS = 10_000  # with fewer, large batches or a long warm-up would leave too few updates
SHORT_RUN = 100_000  # below this, a target network keeps more runs out of loops, and costs little
# What agent=general works out for itself, so that two of its runs may differ in them.
WORKED_OUT = (
    "num_envs",
    "learner.batch_size",
    "learner.warmup",
    "learner.replay_ratio",
    "buffer.capacity",
    "network.gap_scale",
    "network.hidden",
    "network.frequency",
    "network.waves",
    "network.learn_frequencies",
    "learner.learning_rate",
    "learner.target_update",
    "learner.uncorrected",
)
FADING = ("temperature", "learner.uncorrected")  # each is a number or a schedule
# Every step earns eigenoptions their updates, and they end only where their values are sharp.
FOR_EIGENOPTIONS = {
    "learner.replay_ratio": 2.0,
    "learner.target_update": 0.3,
    "network.learn_frequencies": False,
    "network.frequency": 4.0,
}
# There are no scouts then, so ε must do the early exploring.
WITHOUT_EXCURSIONS = {"learner.successes": 0.0, "epsilon_fraction": 0.05}


def are_primitive(options: Any) -> bool:
    """Whether the setting `options` names nothing but the task's own actions."""
    return set(re.findall(r"[a-z]+", str(options))) <= {"repeat", "actions", "and"}


def with_implied(defaults: Settings, given: Settings) -> Settings:
    """Return the defaults as they stand, now that the user has given these settings.

    Each rule is a condition and what follows from it. Later rules beat earlier ones.
    """
    stated = dict(flattened(given))
    general = defaults["agent"] == "general"
    plain = given.get("algorithm", "qbeta") != "qbeta"
    one_option = plain or given.get("all_options") is False
    behaviour = defaults["behaviour"]
    if plain or "zeta" in given or "max_segment" in given:
        behaviour = "paper"
    behaviour = given.get("behaviour", "excursions" if given.get("discover") else behaviour)
    own_options = not are_primitive(given.get("options", "repeat"))
    own_code = own_options or not isinstance(behaviour, str)
    own_network = bool(_section(given, "network").get("body"))

    rules: list[tuple[Any, Settings]] = [
        (general, _sizes_for(given.get("steps", defaults["steps"]), stated)),
        (general and "eigen" in str(given.get("discover")), FOR_EIGENOPTIONS),
        # A schedule that is given whole lasts the whole run, as it does with any other agent.
        (general, {f"{key}.fraction": 1.0 for key in _whole_schedules(stated)}),
        (True, {"behaviour": behaviour if isinstance(behaviour, str) else "paper"}),
        (_section(given, "domain").get("factory"), {"domain.id": None}),
        (plain, {"all_options": False, "learner.successes": 0.0}),
        (one_option, {"learner.uncorrected": 0.0}),
        (one_option or own_options or behaviour != "excursions", {"discover": None}),
        (general and behaviour != "excursions", WITHOUT_EXCURSIONS),
        (own_options and general, {"epsilon_opt": 0.01}),  # a stochastic one needs some noise
        # A network of the user's own was written for the shapes that the first release gave it.
        (own_network and defaults["domain"]["observe_as"] == "auto", {"domain.observe_as": None}),
        (own_network and defaults["domain"]["name"] == "minatar", {"domain.observe_as": "codes"}),
        (own_network and general and not defaults["domain"]["board"], {"network.waves": 0}),
        (own_network, {"network.learn_frequencies": False}),
        # So were their options and behaviour rule, which never saw any text.
        (
            own_network or (own_code and "learned" not in str(given.get("options"))),
            {"domain.read_text": False},
        ),
    ]
    implied = nested(item for applies, settings in rules if applies for item in settings.items())

    if defaults["discover"] and "discover" in implied and "discover" not in given:
        reason = (
            "it needs the task's own actions as options, and other options were given."
            if own_options
            else "it needs behaviour=excursions and all_options=true. zeta, max_segment and the "
            "baselines select behaviour=paper."
        )
        log.warning(f"discover={defaults['discover']} is turned off: {reason}")
    if "zeta" in given and given.get("algorithm") == "onpolicy_plain":
        log.warning("zeta has no effect with algorithm=onpolicy_plain, which behaves with beta.")
    elif behaviour == "excursions" and given.get("zeta", defaults["zeta"]) != defaults["zeta"]:
        log.warning("zeta has no effect with behaviour=excursions.")
    return merged(defaults, implied)


def _whole_schedules(stated: Settings) -> list[str]:
    return [key for key in FADING if {f"{key}.start", f"{key}.end"} <= stated.keys()]


def _sizes_for(steps: Any, stated: Settings) -> Settings:
    """A small budget says that steps are dear, so each is replayed more, in fewer environments."""
    if not isinstance(steps, int | float) or not 1 <= steps < math.inf:  # the schema will say so
        return {}
    envs = int(min(max(2 ** math.floor(math.log2(steps / 4000)), 16), 128))
    window, capacity = stated.get("learner.window", 8), stated.get("buffer.capacity")
    if isinstance(capacity, int | float) and isinstance(window, int) and window > 0:
        envs = int(max(min(envs, capacity / window), 1))  # each needs room for a window
    needs = [stated.get("num_envs", envs), window]
    least = math.prod(needs) if all(isinstance(each, int) for each in needs) else 0
    return {
        "num_envs": envs,
        "learner.batch_size": 512 if steps >= FEW_STEPS or "learner.window" in stated else 64,
        **({"learner.warmup": int(steps / 10)} if steps < FEW_STEPS else {}),
        **({"learner.target_update": 0.3} if steps < SHORT_RUN else {}),
        "learner.replay_ratio": round(min(max(1.5e6 / steps, 2.0), 6.0), 1),
        "buffer.capacity": int(max(min(steps / 10, 1e6), 1e5, least)),
    }


def _section(settings: Settings, name: str) -> dict[str, Any]:
    return section if isinstance(section := settings.get(name), dict) else {}
