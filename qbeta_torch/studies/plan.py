"""What a study runs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import nested

ONLINE, NETWORK = "online", "network"
QBETA, ON_POLICY, OFF_POLICY = ALGORITHMS = ("qbeta", "onpolicy_plain", "offpolicy_plain")
CLOCKS = ("steps", "decisions", "episodes")
LONG = "long"  # steps again, but far more of them
FIRST_TUNING_SEED = 100


class Condition(NamedTuple):
    """One point of the grid. Where β and ζ are None, they are the learner's own choice."""

    learner: str
    algorithm: str
    beta: float | None
    zeta: float | None
    layout: str | None = None

    def __str__(self) -> str:
        named = [f"{key}={value}" for key, value in self._asdict().items() if value is not None]
        return " ".join(named)


def condition(
    learner: str, algorithm: str, beta: float, zeta: float = 0.0, layout: str | None = None
) -> Condition:
    return Condition(learner, algorithm, beta, beta if algorithm == ON_POLICY else zeta, layout)


@dataclass(frozen=True)
class Arm:
    """A condition's runs: each candidate on the tuning seeds, then the best on reported ones."""

    domain: str
    condition: Condition
    candidates: list[dict[str, float]]  # a step_size, and perhaps beta and zeta
    horizons: dict[str, int]  # by clock. A network's schedules go by steps, so it has only that
    seeds: int
    tuning_seeds: int
    settings: dict[str, Any] = field(default_factory=lambda: {"all_options": False})

    def config(self, candidate: dict[str, float], seed: int) -> Config:
        given = {
            "domain": self.domain,
            "domain.layout": self.condition.layout,
            "algorithm": self.condition.algorithm,
            "beta": candidate.get("beta", self.condition.beta),
            "seed": seed,
            "device": "cpu",
        }
        if self.condition.algorithm != ON_POLICY:
            given["zeta"] = candidate.get("zeta", self.condition.zeta)
        if self.condition.learner == NETWORK:
            given["steps"] = self.horizons["steps"]
            given["learner.learning_rate"] = candidate.get("step_size")
        chosen = {key: value for key, value in given.items() if value is not None}
        return fresh_config(nested((chosen | self.settings).items()))


def step_sizes(*sizes: float) -> list[dict[str, float]]:
    return [{"step_size": size} for size in sizes]
