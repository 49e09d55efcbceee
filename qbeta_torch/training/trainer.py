"""A run: the training loop with its reports, evaluations and checkpoints."""

import logging
import math
import shlex
import sys
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.agent import Agent
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import Problem
from qbeta_torch.config.code import Objects
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.interface import BatchedEnv
from qbeta_torch.errors import DivergedError, InputError, RunError
from qbeta_torch.storage.checkpoint import Checkpoint, with_stored_guide
from qbeta_torch.storage.folder import UNRECORDED, RunFolder
from qbeta_torch.training.dashboard import Dashboard
from qbeta_torch.training.diagnosis import Ending, diagnose
from qbeta_torch.training.keeper import Keeper
from qbeta_torch.training.monitor import EvaluationPlan, Monitor
from qbeta_torch.training.overview import network_overview, notices
from qbeta_torch.training.stopping import StopRequest

log = logging.getLogger(__name__)

# How many of each a run has, and the fewest steps between two, which keeps short runs short.
REPORTS, EVALUATIONS, PICTURES = 200, 20, 4
MIN_REPORT_STEPS, MIN_EVALUATION_STEPS = 200, 5000
LITTLE_TIME = 30  # seconds of training, which a refused run need not keep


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
        objects = with_stored_guide(config, objects)
        plan = EvaluationPlan.of(config, problem, actor)  # which opens environments, so it is first
        self._open = partial(problem.domain.for_training, config.num_envs)
        self._env = self._open()
        resources.callback(lambda: self._env.close())
        self._loop = build_loop(config, problem, objects, actor, self._env, resources)
        self._keeper = Keeper(config, problem.assets, self._loop, folder)
        self._callback = objects.get("callback")
        self._total = self._loop.total
        usual = max(self._total / EVALUATIONS, MIN_EVALUATION_STEPS)
        self._evaluate_every = config.evaluation.every or usual
        self._report_due = True
        self._stopped_early = self._evaluation_due = self._in_a_turn = False
        self._lengths = [config.steps]
        self._summary: dict[str, Any] | None = None

        steps_done = checkpoint.content["steps"] if checkpoint else 0
        recorded = config.model_dump(exclude=set(UNRECORDED))
        self._dashboard = resources.enter_context(
            closing(Dashboard(folder.path, recorded, steps_done))
        )
        self._monitor = Monitor(plan, actor, self._loop, self._dashboard)
        if checkpoint:
            with checkpoint.reading("a run that can be resumed"):
                self._load(training)
            same_aim = config.stop_at == checkpoint.config.stop_at and not training["summary"]
            self._stopped_early &= same_aim
        self._keeper.respect_earlier_best(self._evaluate_another)
        if checkpoint and (config.steps > checkpoint.config.steps or training["summary"]):
            self._lengths += [config.steps] * (config.steps > checkpoint.config.steps)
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
            mininterval=0.5 if sys.stderr.isatty() else 30,  # a log keeps every redrawing
        )
        try:
            with StopRequest() as stop, bar:
                self._evaluate_if_due(bar)  # an error may have broken it off
                while self._steps < self._total and not self._stopped_early:
                    self._in_a_turn = True
                    figures = self._loop.advance()
                    self._in_a_turn = False
                    if figures and self._report_due:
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
        except Exception as error:
            outcome = self._rescue(error)
            if not isinstance(error, RunError):
                log.info("%s", outcome, exc_info=True)
                error.add_note(outcome)
                raise
            log.info("%s %s", error, outcome)
            raise RunError(f"{error} {outcome}") from error

    def _rescue(self, error: Exception) -> str:
        """Save what an error has left intact, and return what to tell the user."""
        stopped, kept = f"Stopped at step {self._steps:,}", self._folder.last
        loop = self._loop
        early = self._steps <= loop.warmup and not loop.learner.updates
        mistaken_at_once = isinstance(error, InputError) and early and loop.seconds < LITTLE_TIME
        if self._steps and not (isinstance(error, DivergedError) or mistaken_at_once):
            try:
                self._summary = None
                self._save()
                return f"{stopped}, and saved. {self._how_to_resume()}"
            except Exception as failure:
                stopped += "" if isinstance(error, RunError) else f", and not saved: {failure}"
        state = f"{kept} is the last good checkpoint" if kept.exists() else "no checkpoint yet"
        return f"{stopped} ({state})."

    def _how_to_resume(self) -> str:
        folder = shlex.quote(f"run_dir={self._folder.path}")
        return f"To go on, repeat the command with: {folder} resume=true"

    def _report_and_save(self, bar: "tqdm[Any]", stop: StopRequest) -> None:
        """Report, evaluate and save, where each is due."""
        if self._is_due(max(self._total / REPORTS, MIN_REPORT_STEPS)):
            self._monitor.report_behaviour()
            self._report_due = True
        self._evaluation_due = self._is_due(self._evaluate_every)
        self._evaluate_if_due(bar)
        stopping = stop.signal is not None
        due = self._keeper.is_overdue or self._is_due(self._config.checkpoint_every)
        if stopping or stop.save_due or due:
            stop.save_due = False
            self._save()
        if stopping:
            bar.close()
            log.warning("Saved at step %s. %s", f"{self._steps:,}", self._how_to_resume())
            stop.obey()

    def _evaluate_if_due(self, bar: "tqdm[Any]") -> None:
        if self._evaluation_due:
            results = self._evaluate(self._config.evaluation.episodes, bar)
            self._evaluation_due, every = False, self._evaluate_every
            if self._is_due(every * math.ceil(self._total / every / PICTURES)):
                self._monitor.draw(results, self._folder)

    def _is_due(self, every: float) -> bool:
        return self._steps // every > (self._steps - self._config.num_envs) // every

    def _evaluate(self, episodes: int, bar: "tqdm[Any]", is_final: bool = False) -> dict[str, Any]:
        with self._alone():
            results = self._monitor.evaluate(episodes, is_final)
        figures = results["evaluation"]
        shown = f"return {figures['return_mean']:.5g}, length {figures['length_mean']:.4g}"
        if self._config.discover:  # a sparse task's return says nothing for a long time
            rewards = self._loop.collector.rewards
            if rewards.first_reward:
                shown += f", first reward at {rewards.first_reward[0]:,}"
            elif rewards.none_yet:
                shown += ", no reward yet"
        bar.set_postfix_str(shown)
        self._keeper.keep_if_best(figures)
        enough = self._config.stop_at is not None and figures["return_mean"] >= self._config.stop_at
        if self._callback:
            answer = self._callback(Agent(self._actor), figures | {"steps": self._steps})
            enough |= answer is not None and not answer
        self._stopped_early |= enough and self._steps < self._total
        return results

    def _evaluate_another(self, actor: Actor) -> dict[str, Any]:
        with self._alone():
            return self._monitor.play(actor, self._config.evaluation.episodes).figures

    def _alone(self) -> AbstractContextManager[None]:
        """Close training's environment meanwhile, where no two may be open together."""
        if not self._problem.domain.one_at_a_time:
            return nullcontext()
        return self._loop.collector.released(self._reopen)

    def _reopen(self) -> BatchedEnv:
        self._env = self._open()
        return self._env

    def _finish(self, bar: "tqdm[Any]") -> dict[str, Any]:
        if not self._loop.learner.updates and self._loop.collector.rewards.first_nonzero:
            log.warning("The network was never updated: steps is too small for learner.warmup.")
        self._monitor.report_behaviour()
        results = self._evaluate(self._config.evaluation.final_episodes, bar, is_final=True)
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
        first = loop.collector.rewards.first_reward or (None, None)
        self._summary["first_reward_step"], self._summary["first_reward"] = first
        self._summary["highest_reward"] = loop.collector.rewards.highest
        if self._config.discover:
            self._summary["discovered_steps"] = loop.collector.tally.discovered_steps
        if self._stopped_early:
            self._summary["stopped_early"] = True
        self._summary["warnings"] = diagnose(ending)
        bar.close()
        for message in self._summary["warnings"]:
            log.warning("Warning: %s", message)
        self._save()
        self._folder.write_summary(self._summary)
        return self._summary

    def _save(self) -> None:
        self._dashboard.flush()  # resuming will not log these steps again
        self._keeper.save(
            {
                "monitor": self._monitor.state_dict(),
                "torch_rng": torch.get_rng_state(),
                "report_due": self._report_due,
                "evaluation_due": self._evaluation_due,
                "stopped_early": self._stopped_early,
                "in_a_turn": self._in_a_turn,
                "lengths": self._lengths,
                "summary": self._summary,
            }
        )

    def _load(self, training: dict[str, Any]) -> None:
        if not self._loop.load_state_dict(training):
            log.warning(
                "The environments could not be brought back to where they were: a step failed, the "
                "disk was full, they have another engine now, or their seeds and actions led "
                "elsewhere. New episodes begin, so this run will differ from an uninterrupted one."
            )
        elif training["in_a_turn"]:
            log.warning(
                "An error broke off an update, which is made anew from another batch. So this run "
                "will differ from an uninterrupted one."
            )
        self._evaluation_due = training["evaluation_due"]
        self._stopped_early, self._keeper.replay = training["stopped_early"], training["replay"]
        self._monitor.load_state_dict(training["monitor"])
        torch.set_rng_state(training["torch_rng"])
        self._report_due = training["report_due"]
        self._keeper.best, self._lengths = training["best"], training["lengths"]
