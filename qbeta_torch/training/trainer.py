"""A run: the training loop with its reports, evaluations and checkpoints."""

import logging
import math
import shlex
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from qbeta_torch.agent.actor import Actor
from qbeta_torch.assembly.discovery import stored_novelty
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.assembly.skills import stored_skills
from qbeta_torch.config.code import Objects
from qbeta_torch.config.schema import Config
from qbeta_torch.errors import RunError
from qbeta_torch.evaluation.exact import ExactCheck
from qbeta_torch.evaluation.visits import VisitMap
from qbeta_torch.storage.checkpoint import Checkpoint, save_checkpoint
from qbeta_torch.storage.folder import UNRECORDED, RunFolder
from qbeta_torch.storage.replay_files import remove_replays, save_replay
from qbeta_torch.training.dashboard import Dashboard
from qbeta_torch.training.diagnosis import Ending, diagnose
from qbeta_torch.training.monitor import EvaluationPlan, Monitor
from qbeta_torch.training.overview import network_overview, notices
from qbeta_torch.training.stopping import StopRequest

log = logging.getLogger(__name__)

# How many of each a run has, and the fewest steps between two, which keeps short runs short.
REPORTS, EVALUATIONS, PICTURES = 200, 20, 4
MIN_REPORT_STEPS, MIN_EVALUATION_STEPS = 200, 5000
IN_THE_REPLAY_FILE = ("collector", "balancer", "discovery")  # these grow with the run


class Trainer:
    """`resources` closes the environments and the event file."""

    def __init__(
        self,
        config: Config,
        problem: Problem,
        objects: Objects,
        actor: Actor,
        folder: RunFolder,
        resources: ExitStack,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._config, self._problem, self._actor, self._folder = config, problem, actor, folder
        training = checkpoint.training_state() if checkpoint else {}
        resources.enter_context(folder.logged())
        env = resources.enter_context(closing(problem.domain.for_training(config.num_envs)))
        self._loop = build_loop(config, problem, objects, actor, env)
        self._total = self._loop.total
        self._report_due = True
        self._best = [-math.inf, -math.inf]
        self._lengths = [config.steps]
        self._summary: dict[str, Any] | None = None

        folder.last.parent.mkdir(exist_ok=True)
        steps_done = checkpoint.content["steps"] if checkpoint else 0
        recorded = config.model_dump(exclude=set(UNRECORDED))
        self._dashboard = resources.enter_context(
            closing(Dashboard(folder.path, recorded, steps_done))
        )
        noise = 0.0 if config.all_options else config.epsilon_opt
        exact = None
        if not config.memory:  # with it, the values are not a table over states
            exact = ExactCheck.where_possible(problem.domain, problem.options, config.gamma, noise)
        visits = VisitMap.where_possible(problem.domain) if config.behaviour != "paper" else None
        plan = EvaluationPlan(
            problem.domain, config.gamma, config.seed, config.extra_betas, exact, visits
        )
        self._monitor = Monitor(plan, actor, self._loop, self._dashboard)
        if checkpoint:
            with checkpoint.reading("a run that can be resumed"):
                self._load(training)
            if config.steps > checkpoint.config.steps:
                self._lengths.append(config.steps)
                self._save()  # from here on the run is unfinished, whatever happens next
        folder.summary.unlink(missing_ok=True)
        folder.write_config(config)

    @property
    def _steps(self) -> int:
        return self._loop.steps

    def run(self) -> dict[str, Any]:
        """Train to the end, and return the summary."""
        task = self._problem.domain.registered_id or self._config.domain.name
        plan = f"Training on {task} from step {self._steps:,} to {self._total:,}"
        about = (self._config, self._problem.domain, self._actor.policy)
        overview = network_overview(*about)
        for line in (f"{plan}.", *overview):
            log.info("%s", line)
        if self._config.progress:
            print(f"{plan}, in {self._folder.path}.", *overview, sep="\n  ", file=sys.stderr)
        for notice in notices(*about):
            log.warning("%s", notice)
        bar = tqdm(
            total=self._total,
            initial=self._steps,
            unit=" steps",
            unit_scale=True,
            disable=not self._config.progress,
            dynamic_ncols=True,
            mininterval=0.5,
        )
        try:
            with StopRequest() as stop, bar:
                while self._steps < self._total:
                    if (figures := self._loop.advance()) and self._report_due:
                        self._dashboard.scalars("learner", figures, self._steps)
                        self._report_due = False
                    self._monitor.note_step()
                    bar.update(self._config.num_envs)
                    if self._steps < self._total:
                        self._report_and_save(bar, stop)
                summary = self._finish(bar)
                if stop.signal:
                    stop.obey()
                return summary
        except RunError as error:
            kept = self._folder.last
            state = f"{kept} is the last good checkpoint" if kept.exists() else "no checkpoint yet"
            message = f"Stopped at step {self._steps:,} ({state}). {error}"
            log.info(message)
            raise RunError(message) from error

    def _report_and_save(self, bar: "tqdm[Any]", stop: StopRequest) -> None:
        """Report, evaluate and save, where each is due."""
        if self._is_due(max(self._total / REPORTS, MIN_REPORT_STEPS)):
            self._monitor.report_behaviour()
            self._report_due = True
        every = self._config.evaluation.every or max(
            self._total / EVALUATIONS, MIN_EVALUATION_STEPS
        )
        if self._is_due(every):
            results = self._evaluate(self._config.evaluation.episodes, bar)
            if self._is_due(every * math.ceil(self._total / every / PICTURES)):
                self._monitor.draw(results, self._folder)
        stopping = stop.signal is not None
        if stopping or stop.save_due or self._is_due(self._config.checkpoint_every):
            stop.save_due = False
            self._save()
        if stopping:
            bar.close()
            log.warning(
                "Saved at step %s. To go on, repeat the command with: %s resume=true",
                f"{self._steps:,}",
                shlex.quote(f"run_dir={self._folder.path}"),
            )
            stop.obey()

    def _is_due(self, every: float) -> bool:
        return self._steps // every > (self._steps - self._config.num_envs) // every

    def _evaluate(self, episodes: int, bar: "tqdm[Any]") -> dict[str, Any]:
        results = self._monitor.evaluate(episodes)
        figures = results["evaluation"]
        shown = f"return {figures['return_mean']:.5g}, length {figures['length_mean']:.4g}"
        if self._config.discover:  # a sparse task's return says nothing for a long time
            first = self._loop.collector.rewards.first_signal
            shown += f", first reward at {first:,}" if first else ", no reward yet"
        bar.set_postfix_str(shown)
        score = [figures["return_mean"], figures["discounted_return_mean"]]
        if score >= self._best:
            self._best = score
            self._write(self._folder.best)
        return results

    def _finish(self, bar: "tqdm[Any]") -> dict[str, Any]:
        if not self._loop.learner.updates and self._loop.collector.rewards.first_signal:
            log.warning("The network was never updated: steps is too small for learner.warmup.")
        self._monitor.report_behaviour()
        results = self._evaluate(self._config.evaluation.final_episodes, bar)
        self._monitor.draw(results, self._folder)
        loop = self._loop
        counts = {
            key: loop.collector.tally.totals[key] for key in ("steps", "decisions", "episodes")
        }
        self._summary = (
            counts | {"updates": loop.learner.updates, "seconds": loop.seconds} | results
        )
        assert self._monitor.last_evaluation
        ending = Ending(
            self._config,
            loop.collector,
            self._monitor.last_evaluation,
            self._monitor.recent_returns(),
            self._problem.domain.changes_rewards,
        )
        self._summary["first_reward_step"] = loop.collector.rewards.first_signal or None
        if self._config.discover:
            self._summary["discovered_steps"] = loop.collector.tally.discovered_steps
        self._summary["warnings"] = diagnose(ending)
        bar.close()
        for message in self._summary["warnings"]:
            log.warning("Warning: %s", message)
        self._save()
        self._folder.write_summary(self._summary)
        return self._summary

    def _save(self) -> None:
        self._dashboard.flush()  # resuming will not log these steps again
        training = self._loop.state_dict() | {
            "monitor": self._monitor.state_dict(),
            "torch_rng": torch.get_rng_state(),
            "report_due": self._report_due,
            "best": self._best,
            "lengths": self._lengths,
            "summary": self._summary,
        }
        # The replay goes first and under a new name, so last.pt always has its own beside it.
        bulk = {name: training.pop(name) for name in IN_THE_REPLAY_FILE if name in training}
        keep = self._config.keep_replay or self._summary is None
        network = self._actor.policy.network
        replay = save_replay(self._folder.last.parent, self._steps, network, bulk) if keep else None
        self._write(self._folder.last, training | {"replay": replay})
        remove_replays(self._folder.last.parent, but=replay)

    def _write(self, path: Path, training: dict[str, Any] | None = None) -> None:
        config, actor, discoveries = self._config, self._actor, self._loop.discoveries
        found = stored_skills(config, actor.policy, discoveries), stored_novelty(discoveries)
        save_checkpoint(path, config, self._problem.assets, actor, self._steps, *found, training)

    def _load(self, training: dict[str, Any]) -> None:
        if not self._loop.load_state_dict(training):
            log.warning(
                "The environments could not be brought back to where they were: they have another "
                "engine now, or their seeds and actions led elsewhere. New episodes begin, so this "
                "run will differ from an uninterrupted one."
            )
        self._monitor.load_state_dict(training["monitor"])
        torch.set_rng_state(training["torch_rng"])
        self._report_due = training["report_due"]
        self._best, self._lengths = training["best"], training["lengths"]
