"""Follow the target process, and now and then leave it to run one option for long."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext, Moment
from qbeta_torch.agent.choices import DISCOVERED
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.discovery.payoff import Payoff
from qbeta_torch.options.terminations import stop_chance

MOST, LEAST = 3.0, 0.1  # the environments' rates of excursions, in units of ε (as in Ape-X)
MAX_DURATION = 100
DISCOVERED_STOP = 0.05  # the chance that an excursion with a discovered option ends, at each step
SCOUTS_FADE_FROM, SCOUTS_FADE_TO = 0.6, 0.9  # shares of the run
LEAST_NEED = 0.2  # what is left of the scouts and of ε where every step's reward says something
ON_TARGET, GIVEN = 0, 1  # kinds of step. One for each discovery follows

# P(n) ∝ 1 / n², as in εz-greedy (Dabney et al., 2021).
_DURATIONS = np.cumsum(1 / np.arange(1, MAX_DURATION + 1) ** 2)


class Excursions(Behaviour):
    """An excursion runs a random given option, or a discovered one, for a random time.

    *Scouts* are episodes that consist of excursions alone, whatever the rewards have been. Half of
    them use only discovered options.
    """

    def __init__(
        self, context: BehaviourContext, discoveries: Sequence[Discovery] = (), scouts: float = 0.0
    ) -> None:
        super().__init__(context)
        envs = context.copies
        self._discoveries = discoveries
        self._rates = np.geomspace(MOST, LEAST, envs) if envs > 1 else np.ones(1)
        self._kind = np.zeros(envs, np.int64)
        self._duration = np.zeros(envs, np.int64)
        self._discovered = np.zeros(envs, np.int64)  # which of a discovery's options runs
        self._chance = np.zeros(envs)  # of the last action, where a discovered option chose it
        self._scouts, self._payoff = scouts, Payoff(envs)
        self._lots = self.rng.random((envs, 2))  # of each episode: whether it scouts, and how
        self._steps: Counter[int] = Counter()  # by kind, since the last report

    def choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        policy, epsilon = self.context.policy, self.context.epsilon.at(now.progress)
        need = upkeep = 1.0
        if not (self.context.rewards.varied or self.context.informed):  # nothing to exploit yet
            epsilon = np.inf
        elif self._scouts:
            need, upkeep = self._need(now.progress), self._upkeep(now.progress)
        scouting = rows + self._lots[rows, 0] < self.scout_share(now.progress) * len(self._lots)
        self._payoff.note_scouts(rows, scouting)
        draws, rates = self.rng.random(len(rows)), self._rates[rows] * epsilon
        searches = scouting | (draws < rates * need)
        # Searches pick a given option only now and then, so these make up the rest of their rate.
        extra = (upkeep - need) / (1 + len(self._discoveries))
        leaves = searches | (draws < rates * (need + extra))
        chosen = np.empty((len(rows), *policy.choices.shape), np.int64)
        if len(staying := rows[~leaves]):
            self._kind[staying] = ON_TARGET
            chosen[~leaves] = policy.choose(now.states, staying, 0, self.rng, now.progress)
        if len(leaving := rows[leaves]):
            chosen[leaves] = self._set_out(now, leaving, scouting[leaves], searches[leaves])
        return chosen

    def scout_share(self, progress: float) -> float:
        fade = (SCOUTS_FADE_TO - progress) / (SCOUTS_FADE_TO - SCOUTS_FADE_FROM)
        return self._scouts * self._need(progress) * min(max(fade, 0), 1)

    def _need(self, progress: float) -> float:
        """How much of the usual search is due."""
        return min(self._sparsity(), self._payoff.share(progress))

    def _upkeep(self, progress: float) -> float:
        """Given options keep the other choices' values true, so they go on whatever search pays."""
        return self._sparsity()

    def _sparsity(self) -> float:
        """Less exploring is needed the more of the steps have a reward of their own."""
        return max(1 - self.context.rewards.density, LEAST_NEED)

    def observe(self, rewards: np.ndarray, finished: np.ndarray) -> None:
        self._payoff.observe(rewards, finished)
        if self._scouts and (count := np.count_nonzero(finished)):
            self._lots[finished] = self.rng.random((count, 2))

    def _set_out(
        self, now: Moment, rows: np.ndarray, scouting: np.ndarray, searches: np.ndarray
    ) -> np.ndarray:
        rng, methods = self.rng, len(self._discoveries)
        draws = rng.random((3, len(rows)))
        skips_given = scouting & (self._lots[rows, 1] < 0.5) & (methods > 0)
        first = GIVEN + skips_given
        last = GIVEN + methods * searches
        kinds = self._kind[rows] = first + (draws[0] * (last + 1 - first)).astype(int)
        self._duration[rows] = 1 + _DURATIONS.searchsorted(draws[1] * _DURATIONS[-1])
        chosen = self.context.policy.choices.uniform(now.can_start[rows], rng)
        for kind, discovery in enumerate(self._discoveries, GIVEN + 1):
            own = kinds == kind
            self._duration[rows[own]] = rng.geometric(DISCOVERED_STOP, np.count_nonzero(own))
            self._discovered[rows[own]] = draws[2, own] * discovery.count
            chosen[own] = DISCOVERED
        return chosen

    def stop_chance(self, now: Moment, running: np.ndarray, age: np.ndarray) -> Any:
        """β on target. An excursion stops when its time is up."""
        beta = stop_chance(self.context.beta, now.observations, now.progress)
        on_target, due = self._kind[now.copies] == ON_TARGET, age >= self._duration[now.copies]
        return np.where(on_target[:, None], beta, due[:, None])

    def act(self, now: Moment, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._steps.update(dict(enumerate(np.bincount(self._kind).tolist())))
        if not self._discoveries:
            return super().act(now, running)
        policy, noisy = self.context.policy, self._kind > GIVEN
        actions = policy.actions.empty(len(running))
        if len(rows := (~noisy).nonzero()[0]):
            actions[rows], noisy[rows] = super().act(now.at(rows), running[rows])
        for kind, discovery in enumerate(self._discoveries, GIVEN + 1):
            if len(rows := (self._kind == kind).nonzero()[0]):
                actions[rows], self._chance[rows] = discovery.act(
                    now, rows, self._discovered[rows], self.rng
                )
        return actions, noisy

    def probability(self, now: Moment, actions: np.ndarray, of_option: np.ndarray) -> np.ndarray:
        given = super().probability(now, actions, of_option)
        return np.where(self._kind > GIVEN, self._chance, given)

    def figures(self) -> dict[str, float]:
        names = ("on_target", "given", *(discovery.name for discovery in self._discoveries))
        steps, self._steps = self._steps, Counter()
        return {f"share_{name}": steps[i] / max(steps.total(), 1) for i, name in enumerate(names)}

    def state_dict(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {
            "kind": self._kind,
            "duration": self._duration,
            "discovered": self._discovered,
        }
        arrays |= {"lots": self._lots, "payoff": self._payoff.state_dict()}
        return arrays | {
            "steps": [self._steps[kind] for kind in range(2 + len(self._discoveries))],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._kind[:], self._duration[:] = state["kind"], state["duration"]
        self._discovered[:], self._lots[:] = state["discovered"], state["lots"]
        self._payoff.load_state_dict(state["payoff"])
        self._steps = Counter(dict(enumerate(map(int, state["steps"]))))
