"""What is optimised: the squared distance of the values from their Q(β) targets."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from qbeta_torch.agent.choices import Choices
from qbeta_torch.learning.targets import all_options_targets, plain_targets, qbeta_targets
from qbeta_torch.learning.traces import Trace, qbeta_trace, trace_weights
from qbeta_torch.options.terminations import StopChance, termination
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import ZERO, LinearSchedule


class Loss(NamedTuple):
    """A batch's loss, and what goes with it."""

    value: Tensor  # the scalar to minimise, in squared reward units
    target_square: float  # the targets' mean square, from which the learner takes its scale
    metrics: dict[str, float]  # for TensorBoard


class Objective(Protocol):
    """All that a `Learner` needs to know of what it learns."""

    def loss(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Loss:
        """`q` is the online network's and `bootstraps` the target network's.

        Both are [T + 1, B, heads, choices], for B windows of T steps. The first chooses and the
        second values, as in Double DQN (van Hasselt et al., 2016).
        """


class Targets(NamedTuple):
    """What the values of a batch should move toward. The tensors are [T, B, heads, options]."""

    values: Tensor
    trained: Tensor  # flags: which of the values have a target
    mean_trace: float  # c of the running option, over the steps that arrive somewhere


def squared_error(values: Tensor, targets: Tensor, trained: Tensor) -> Loss:
    """The mean squared error of the values that are trained."""
    count, current = max(int(trained.count_nonzero()), 1), values.detach()
    loss = mse_loss(values, targets.where(trained, current), reduction="sum") / count
    metrics = {"loss": loss.item(), "mean_value": (current * trained).sum().item() / count}
    size = torch.linalg.vector_norm(targets.where(trained, 0), dtype=torch.float64).item()
    return Loss(loss, size**2 / count, metrics)


def follow_behaviour(mu: Tensor, agrees: Tensor, weight: float) -> Tensor:
    """Mix μ with the options that agree with the step that was really taken next.

    This is Peng's Q(λ) (Peng and Williams, 1996). Rewards flow back past exploratory steps, and
    the values are biased toward the behaviour's for as long as `weight` is above 0.
    """
    count = agrees.sum(-1, keepdim=True)
    return mu.lerp(agrees / count.clamp(min=1), weight * (count > 0).to(mu.dtype))


@dataclass(frozen=True)
class OptionObjective:
    """Learns q_β: the values of options that stop by β, and are then chosen anew by μ."""

    gamma: float
    betas: list[StopChance]  # one for each head
    greedy: bool = True  # μ; else uniform
    plain: bool = False  # the baselines' return, in the place of Q(β)'s
    all_options: bool = False
    trace: Trace = qbeta_trace
    temperature: LinearSchedule = ZERO  # above 0, a greedy μ is soft
    uncorrected: LinearSchedule = ZERO  # λ in `follow_behaviour`

    def loss(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Loss:
        targets = self.targets(q.detach(), bootstraps, windows, progress)
        loss = squared_error(q[:-1], targets.values, targets.trained)
        return loss._replace(metrics=loss.metrics | {"mean_trace": targets.mean_trace})

    def targets(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Targets:
        rows, count, heads, options = q.shape

        def per_head(array: Any) -> Tensor:  # heads join the batch axis
            return torch.as_tensor(array, device=q.device).repeat_interleave(heads, 1)

        q, bootstraps = q.flatten(1, 2), bootstraps.flatten(1, 2)
        steps = {name: per_head(array) for name, array in windows.steps.by_name().items()}
        valid, trace_ends = per_head(windows.valid), per_head(windows.trace_ends)
        can_start = per_head(windows.states.can_start)
        option, reward, ended = steps["option"], steps["reward"], steps["option_ended"]
        discount = ~steps["terminated"] * self.gamma

        # The target process, in the states arrived in: it stops by β, and then chooses by μ.
        early = torch.as_tensor(self.stop_chances(windows, progress), device=q.device)
        early = early.expand(rows - 1, count, heads, options).flatten(1, 2)
        beta = termination(per_head(windows.states.end_probability[1:]), early)
        temperature = self.temperature.at(progress)
        mu = Choices(options).policy(q[1:], can_start[1:], temperature, self.greedy)
        if weight := self.uncorrected.at(progress):
            agrees = (steps["ratio"][1:] > 0.5) & can_start[1:-1] & ~trace_ends[:-1].unsqueeze(-1)
            mu = torch.cat([follow_behaviour(mu[:-1], agrees, weight), mu[-1:]])

        running = option.clamp(min=0).unsqueeze(-1)
        own_beta, own_mu = (each.gather(-1, running).squeeze(-1) for each in (beta, mu))
        stay, switch = trace_weights(self.trace, own_beta, own_mu, torch.ones_like(own_mu))
        trace = stay + switch * own_mu

        if self.all_options:  # every option that agrees with a step learns from it
            trained = steps["ratio"] > 0
            shared = (bootstraps[1:], mu, steps["ratio"], reward, discount)
            targets = all_options_targets(
                bootstraps[:-1], *shared, beta, trace_ends, trace=self.trace
            )
        else:  # only the running option does, as in the paper
            trained = running == torch.arange(options, device=q.device)
            shared = (bootstraps[1:], mu, option, reward, discount)
            last = trace_ends | steps["segment_end"]
            if self.plain:
                targets, trace = plain_targets(*shared, ended, last), (~ended).float()
            else:
                targets = qbeta_targets(*shared, own_beta, last, trace=self.trace)
            targets = targets.unsqueeze(-1).expand_as(trained)

        shape = (rows - 1, count, heads, options)
        mean_trace = trace[valid & ~steps["terminated"] & (option >= 0)].mean().item()
        trained = trained & valid.unsqueeze(-1)
        return Targets(targets.reshape(shape), trained.reshape(shape), mean_trace)

    def stop_chances(self, windows: Windows, progress: float) -> np.ndarray:
        """Return the setting `beta`, as [T, B, heads, options] or, if constant, [1, 1, …]."""
        length, count, options = windows.states.can_start.shape
        of_state = windows.states.beta
        rows = (1, 1) if of_state is None else (length - 1, count)
        chances = np.zeros((*rows, len(self.betas), options), np.float32)
        if not self.plain:  # which goes by the ends that were sampled
            for head, beta in enumerate(self.betas):
                if isinstance(beta, LinearSchedule):
                    chances[:, :, head] = beta.at(progress)
                elif of_state is not None:
                    chances[:, :, head] = of_state[1:]
        return chances
