"""The paper's own learner: Algorithm 1 online, on a table or tile coding, and its two baselines."""

from typing import Any, NamedTuple

import numba
import numpy as np

from qbeta_torch.compiling import jit
from qbeta_torch.reference.worlds import World, act, move, observe

STEPS, DECISIONS, EPISODES, ELAPSED = range(4)  # what `OnlineLearner.counts` holds


class Rules(NamedTuple):
    """The settings of the online learner."""

    beta: float
    zeta: float
    plain: bool  # the plain return, which learns the values of ζ
    greedy: bool  # μ; else uniform
    gamma: float
    epsilon: float
    epsilon_opt: float
    max_segment: int
    step_size: float  # of each active feature's weight


class Segment(NamedTuple):
    """Room for one run of one option. Step t leads from row t to row t + 1."""

    features: np.ndarray  # [T + 1, active]
    can_start: np.ndarray  # [T + 1, options], as are the next two
    ends: np.ndarray
    q: np.ndarray
    reward: np.ndarray  # [T], as are the next two
    discount: np.ndarray
    target: np.ndarray
    scratch: np.ndarray


class OnlineLearner:
    """The paper's own learner, which updates after every option."""

    def __init__(self, world: World, rules: Rules, rng: np.random.Generator) -> None:
        self._world, self._rules, self._rng = world, rules, rng
        self.weights = np.zeros((world.features, world.options))
        self.counts = np.zeros(4, np.int64)
        self._state = world.starts[rng.integers(len(world.starts))].copy()
        steps, per_option = rules.max_segment, (rules.max_segment + 1, world.options)
        self.segment = Segment(
            np.zeros((steps + 1, world.active), np.int64),
            np.zeros(per_option, bool),
            ends=np.zeros(per_option),
            q=np.zeros(per_option),
            reward=np.zeros(steps),
            discount=np.zeros(steps),
            target=np.zeros(steps),
            scratch=np.zeros(len(world.edges), np.int64),
        )

    def learn(self, steps: float, decisions: float = np.inf, episodes: float = np.inf) -> None:
        """Run whole segments until one of the three counts is reached."""
        limits = np.array([steps, decisions, episodes], float)
        state = (self.weights, self._state, self.counts, self.segment)
        _cached_learn(self._world, self._rules, *state, limits, self._rng)

    def evaluate(self, episodes: int, rng: np.random.Generator) -> tuple[float, float]:
        """Mean discounted return and length, acting with β and without exploration."""
        state = (self.weights, self.segment)
        return _cached_evaluate(self._world, self._rules, *state, episodes, rng)


@numba.njit
def _learn(
    world: World,
    rules: Rules,
    weights: np.ndarray,
    state: np.ndarray,
    counts: np.ndarray,
    segment: Segment,
    limits: np.ndarray,
    rng: np.random.Generator,
) -> None:
    while counts[0] < limits[0] and counts[1] < limits[1] and counts[2] < limits[2]:
        _observe(world, weights, state, segment, 0)
        greedy = rules.greedy and rng.random() >= rules.epsilon
        option = _choose(segment.q[0], segment.can_start[0], greedy, rng)
        length, ended, finished = 0, False, False
        while not (ended or finished or length == rules.max_segment):
            noisy = rng.random() < rules.epsilon_opt
            action = int(rng.random() * world.actions) if noisy else act(world, state, option)
            segment.reward[length], terminated = move(world, state, action, segment.scratch)
            segment.discount[length] = 0 if terminated else rules.gamma
            length += 1
            _observe(world, weights, state, segment, length)
            ended = rng.random() < _termination(segment.ends[length, option], rules.zeta)
            finished = terminated or counts[ELAPSED] + length == world.time_limit

        _find_targets(rules, segment, length, option, ended)
        for t in range(length):
            # The error is taken afresh: neighbouring steps share most of their tiles, and their
            # summed changes would overshoot.
            error = segment.target[t]
            for feature in segment.features[t]:
                error -= weights[feature, option]
            for feature in segment.features[t]:
                weights[feature, option] += rules.step_size * error

        counts[STEPS] += length
        counts[DECISIONS] += 1
        counts[EPISODES] += finished
        counts[ELAPSED] = 0 if finished else counts[ELAPSED] + length
        if finished:
            _restart(world, state, rng)


@jit(inline="always")
def _find_targets(rules: Rules, segment: Segment, length: int, option: int, ended: bool) -> None:
    for t in range(length - 1, -1, -1):
        q, is_last = segment.q[t + 1], t == length - 1
        beta = _termination(segment.ends[t + 1, option], rules.beta)
        if rules.plain:
            beta = 1.0 if is_last and ended else 0.0
        v, mu = _under_mu(q, segment.can_start[t + 1], rules.greedy, option)
        future = (1 - beta) * q[option] + beta * v
        if not is_last:
            future += (1 - beta + beta * mu) * (segment.target[t + 1] - q[option])
        segment.target[t] = segment.reward[t] + segment.discount[t] * future


@numba.njit
def _evaluate(
    world: World,
    rules: Rules,
    weights: np.ndarray,
    segment: Segment,
    episodes: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    total, steps, state = 0.0, 0, np.zeros(4)
    features, can_start, ends = segment.features[0], segment.can_start[0], segment.ends[0]
    for _ in range(episodes):
        _restart(world, state, rng)
        option, discount = -1, 1.0
        for _ in range(world.time_limit):
            observe(world, state, features, can_start, ends)
            if option < 0 or rng.random() < _termination(ends[option], rules.beta):
                _sum_weights(weights, features, segment.q[0])
                option = _choose(segment.q[0], can_start, rules.greedy, rng)
            reward, terminated = move(world, state, act(world, state, option), segment.scratch)
            total += discount * reward
            discount *= rules.gamma
            steps += 1
            if terminated:
                break
    return total / episodes, steps / episodes


@jit(inline="always")
def _observe(
    world: World, weights: np.ndarray, state: np.ndarray, segment: Segment, row: int
) -> None:
    observe(world, state, segment.features[row], segment.can_start[row], segment.ends[row])
    _sum_weights(weights, segment.features[row], segment.q[row])


@jit(inline="always")
def _sum_weights(weights: np.ndarray, features: np.ndarray, q: np.ndarray) -> None:
    q[:] = 0
    for feature in features:
        for option in range(len(q)):
            q[option] += weights[feature, option]


@jit(inline="always")
def _restart(world: World, state: np.ndarray, rng: np.random.Generator) -> None:
    start = int(rng.random() * len(world.starts))
    for axis in range(4):
        state[axis] = world.starts[start, axis]


@jit(inline="always")
def _termination(own: float, early: float) -> float:
    return own + (1 - own) * early


@jit()
def _under_mu(
    q: np.ndarray, can_start: np.ndarray, greedy: bool, option: int
) -> tuple[float, float]:
    """v, and μ of `option`."""
    best, count, total, included = -np.inf, 0, 0.0, False
    for other in range(len(q)):
        score = q[other] if greedy else 0.0
        if can_start[other] and score >= best:
            if score > best:
                best, count, total, included = score, 0, 0.0, False
            count, total, included = count + 1, total + q[other], included or other == option
    return total / count, included / count


@jit()
def _choose(q: np.ndarray, can_start: np.ndarray, greedy: bool, rng: np.random.Generator) -> int:
    """Draw evenly among the options that can start, or among the best of them."""
    best, count, chosen = -np.inf, 0, 0
    for option in range(len(q)):
        score = q[option] if greedy else 0.0
        if can_start[option] and score >= best:
            best, count = score, 1 if score > best else count + 1
            if count == 1 or rng.random() * count < 1:
                chosen = option
    return chosen


@jit()
def _cached_learn(*arguments: Any) -> None:
    _learn(*arguments)


@jit()
def _cached_evaluate(*arguments: Any) -> tuple[float, float]:
    return _evaluate(*arguments)
