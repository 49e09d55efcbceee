"""Settings that follow from those that the user gave, and beat a domain's defaults."""

import logging
from typing import Any

from qbeta_torch.config.settings import Settings, merged

log = logging.getLogger(__name__)


def with_implied(defaults: Settings, given: Settings) -> Settings:
    """Return the defaults as they stand, now that the user has given these settings."""
    implied: Settings = {"domain": {}}
    plain = given.get("algorithm", "qbeta") != "qbeta"
    if _section(given, "domain").get("factory"):
        implied["domain"]["id"] = None
    if plain:
        implied |= {"all_options": False, "learner": {"successes": 0.0}}
    if plain or given.get("all_options") is False:
        implied = merged(implied, {"learner": {"uncorrected": 0.0}})
    if given.get("discover"):
        implied["behaviour"] = "excursions"
    elif plain or "zeta" in given or "max_segment" in given:
        implied["behaviour"] = "paper"
    behaviour = given.get("behaviour", implied.get("behaviour", defaults["behaviour"]))
    if behaviour != "excursions" or given.get("all_options") is False:
        implied["discover"] = None
    # A network of the user's own was written for the shapes that the first release gave it.
    if _section(given, "network").get("body") and defaults["domain"]["observe_as"] == "auto":
        implied["domain"]["observe_as"] = None

    if defaults["discover"] and "discover" in implied and "discover" not in given:
        log.warning(
            f"discover={defaults['discover']} is turned off, because it needs behaviour=excursions "
            "and all_options=true. To keep it, leave out zeta, max_segment and the baselines, "
            "which select behaviour=paper."
        )
    if "zeta" in given and given.get("algorithm") == "onpolicy_plain":
        log.warning("zeta has no effect with algorithm=onpolicy_plain, which behaves with beta.")
    elif behaviour == "excursions" and given.get("zeta", defaults["zeta"]) != defaults["zeta"]:
        log.warning("zeta has no effect with behaviour=excursions.")
    return merged(defaults, implied)


def _section(settings: Settings, name: str) -> dict[str, Any]:
    return section if isinstance(section := settings.get(name), dict) else {}
