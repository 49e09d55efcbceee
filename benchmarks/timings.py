"""Things to time. Each function does its work once, and returns seconds for each unit of it."""

import itertools
import json
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from benchmarks import rival
from benchmarks.commands import STATUS, peak_memory
from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.network import Perceptron
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import problem_on
from qbeta_torch.assembly.runtime import isolate_torch
from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.discovery.novelty import Novelty
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.pool import PoolBatch
from qbeta_torch.loop import Loop
from qbeta_torch.training.start import open_task

ENVS, BATCH, REPLAY_RATIO = 64, 512, 2
ALGORITHM_1 = "+experiment=pinball_algorithm_1"  # which has those sizes
CORRIDOR = "domain=minigrid domain.id=MiniGrid-KeyCorridorS3R3-v0"
PASSES, ENGINE = "the networks' passes", "the engine"
STAGES = (PASSES, ENGINE, "acting", "sampling", "targets", "the optimiser")


def timed(work: Callable[[], Any], repeats: int = 1) -> float:
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


@contextmanager
def assembled(overrides: str) -> Iterator[tuple[Loop, Domain]]:
    """A run's training loop, without its files and reports."""
    given = Composer().compose(overrides.split()).given
    config = fresh_config(given)
    with ExitStack() as resources:
        isolate_torch(config, resources)
        config, opened, _ = open_task(config, given, {})
        problem = problem_on(opened, config, {})
        actor = build_actor(config, problem, {}, "cpu")
        env = resources.enter_context(closing(problem.domain.for_training(config.num_envs)))
        yield build_loop(config, problem, {}, actor, env, resources), problem.domain


@contextmanager
def training(overrides: str) -> Iterator[tuple[Loop, Actor]]:
    with assembled(overrides) as (loop, _):
        yield loop, loop.actor


def _warm_up(loop: Loop) -> None:
    learners = [loop.learner, *(discovery.option_learner for discovery in loop.discoveries)]
    while all(learner.updates < 2 for learner in learners):  # loading compiled code is start-up
        loop.advance()
    loop.learner.learn([], 0)  # which waits for a second core to load it too


def train_until(loop: Loop, steps: float) -> float:
    """Return the seconds that this took."""
    before = loop.seconds
    while loop.steps < steps:
        loop.advance()
    return loop.seconds - before


def training_step(overrides: str) -> float:
    with training(overrides) as (loop, _):
        _warm_up(loop)
        steps_left = loop.total - loop.steps
        return train_until(loop, loop.total) / steps_left


@contextmanager
def stretches(overrides: str, steps: int) -> Iterator[Callable[[], float]]:
    """Each call times the next `steps` steps of one run, with all of their updates."""
    with training(overrides) as (loop, _):
        _warm_up(loop)

        def stretch() -> None:
            train_until(loop, loop.steps + steps)
            loop.learner.learn([], 0)

        yield lambda: timed(stretch) / steps


def training_cost(overrides: str) -> tuple[float, float]:
    """Seconds for a step, and the process's peak memory in MB."""
    return training_step(overrides), peak_memory(Path(STATUS).read_text())


class StageClock:
    """Adds up the time in functions, less that in the clocked functions that they call."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._inner = 0.0

    def clocked(self, stage: str, work: Callable[..., Any]) -> Callable[..., Any]:
        def timed_work(*arguments: Any, **keywords: Any) -> Any:
            outer, started = self._inner, time.perf_counter()
            self._inner = 0.0
            result = work(*arguments, **keywords)
            spent = time.perf_counter() - started
            self.seconds[stage] += spent - self._inner
            self._inner = outer + spent
            return result

        return timed_work

    def watch(self, stage: str, owner: Any, *methods: str) -> None:
        for method in methods:
            setattr(owner, method, self.clocked(stage, getattr(owner, method)))

    def watch_learner(self, learner: Any) -> None:
        self.watch(PASSES, learner.network, "infer", "to_train")
        for follower in learner._followers:
            self.watch(PASSES, follower.network, "infer")
        self.watch("the optimiser", learner._optimiser, "step")
        self.watch(PASSES, learner, "_descend")
        learner._objective = SimpleNamespace(loss=self.clocked("targets", learner._objective.loss))


def shares(overrides: str, steps: float) -> dict[str, float]:
    """The share of training time that each stage takes, up to that many steps."""
    clock = StageClock()
    with training(overrides) as (loop, _):
        _warm_up(loop)
        env: Any = loop.collector.env
        if isinstance(env, PoolBatch):  # the adapter around the pool counts as acting
            clock.watch(ENGINE, env._pool, "send", "recv", "reset")
        else:
            clock.watch(ENGINE, env, "step", "reset")
        clock.watch("acting", loop.collector, "step")
        clock.watch("sampling", loop.sampler, "sample")
        clock.watch_learner(loop.learner)
        for discovery in loop.discoveries:
            assert isinstance(discovery, Novelty)
            clock.watch("sampling", discovery.option_sampler, "sample")
            clock.watch("targets", discovery, "rewards")
            clock.watch_learner(discovery.option_learner)
        total = train_until(loop, steps)
    seconds = {stage: clock.seconds[stage] for stage in STAGES}
    seconds["the rest"] = total - sum(seconds.values())
    return {stage: spent / total for stage, spent in seconds.items()}


def sampling(capacity: int) -> float:
    """One default batch from a full buffer."""
    with training(f"buffer.capacity={capacity} steps={capacity} learner.warmup=1e9") as (loop, _):
        train_until(loop, loop.total)
        loop.sampler.sample()
        return timed(loop.sampler.sample, 2000)


def dqn_step(steps: int = 150_000) -> float:
    """Stable-Baselines3's own layers, which lack LayerNorm and so cost less than ours."""
    frequency = BATCH // REPLAY_RATIO // ENVS
    sizes = rival.Rival(steps, envs=ENVS, n_steps=5, batch_size=BATCH, train_freq=frequency)
    model = rival.build(sizes, seed=0)
    return timed(lambda: model.learn(steps)) / steps


def bare_step(repeats: int = 1000) -> float:
    """An update's arithmetic in plain torch, over the steps that earn one update."""
    online, target = (
        torch.nn.Sequential(Perceptron(4, [128, 128]), torch.nn.Linear(128, 12)) for _ in range(2)
    )
    optimiser, inputs = torch.optim.Adam(online.parameters(), fused=True), torch.randn(BATCH, 4)

    def update() -> None:
        with torch.no_grad():
            targets = target(inputs)
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(online(inputs), targets).backward()
        optimiser.step()

    update()
    return timed(update, repeats) / (BATCH / REPLAY_RATIO)


def simulator_step(size: int = 512) -> float:
    """Random actions, resets included."""
    env, rng = Pinball(rival.BOARD).batched(size), np.random.default_rng(0)
    actions = itertools.cycle(rng.integers(5, size=(1000, size)))

    def step() -> None:
        if (finished := env.step(next(actions)).finished).any():
            env.reset(finished, rng)

    env.reset(np.ones(size, bool), rng)
    step()
    return timed(step, 3000) / size


def pynball() -> Any:
    """`pynball-rl` on this project's board."""
    from pynball_rl import PynBall

    board = rival.BOARD
    lines = ["[ball]", f"starts = {board.starts.tolist()}", f"radius = {board.ball_radius}"]
    lines += ["[target]", f"location = {board.hole[:2].tolist()}", f"radius = {board.hole[2]}"]
    for polygon in board.polygons:
        lines += ["[[obstacles]]", f"points = {json.dumps(polygon.tolist())}"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "board.toml").write_text("\n".join(lines))
        return PynBall(Path(folder, "board.toml"))


def pynball_step() -> float:
    env, actions = pynball(), np.random.default_rng(0).integers(5, size=(6, Pinball.TIME_LIMIT))
    steps, started = 0, time.perf_counter()
    for episode in actions.tolist():
        env.reset()
        for action in episode:
            steps += 1
            if env.step(action)[2]:
                break
    return (time.perf_counter() - started) / steps
