"""Gradient updates from sampled windows."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.errors import RunError
from qbeta_torch.learning.buffer import Windows
from qbeta_torch.learning.network import QNetwork
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.learning.targets import all_options_targets, plain_targets, qbeta_targets
from qbeta_torch.learning.terminations import EarlyStop, Ramp, termination

SCALE_RATE = 0.01  # of the moving average that the value scale follows
OBSERVE_EVERY = 8  # updates between changes to the input statistics


@dataclass(frozen=True)
class Objective:
    """Which values to learn, and by which return."""

    gamma: float
    betas: list[EarlyStop]  # one per head
    greedy: bool = True  # μ; else uniform
    plain: bool = False
    all_options: bool = False
    cap_values: bool = False


def target_policy(q: Tensor, can_start: Tensor, greedy: bool) -> Tensor:
    """μ: even over the options that can start, or over the best of them."""
    chosen = can_start.expand_as(q)
    if greedy:
        q = q.masked_fill(~can_start, -math.inf)
        chosen = q == q.amax(-1, keepdim=True)
    weights = chosen.to(q.dtype)
    return weights / weights.sum(-1, keepdim=True)


class Learner:
    def __init__(
        self, network: QNetwork, objective: Objective, learning_rate: Ramp, target_update: float
    ) -> None:
        self.network = network
        self.updates = 0
        self._objective = objective
        self._learning_rate = learning_rate
        self._target_update = target_update
        self._device = network.scale.device
        self._target = copy.deepcopy(network).eval().requires_grad_(False)
        self._parameters: list[Tensor] = list(network.parameters())
        self._target_parameters: list[Tensor] = list(self._target.parameters())
        self._optimiser = Adam(self._parameters)
        self._mean_square = 0.0
        self._best_rewards = [0.0, 0.0]  # seen on terminal steps, and on others

    def update(self, windows: Windows, progress: float, report: bool = False) -> dict[str, float]:
        """Take one gradient step. With `report`, also return figures about the batch."""
        states, steps = self._tensors(windows.states), self._tensors(windows.steps)
        valid, chain_ends = self._tensor(windows.valid), self._tensor(windows.chain_ends)
        length, count = valid.shape
        flat = {name: tensor.flatten(0, 1) for name, tensor in states.items()}
        if self.updates % OBSERVE_EVERY == 0:
            self._observe(flat)

        # One pass serves the states and the next states. Heads join the batch axis: [T+1, B·K, O].
        shape = (length + 1, count * self.network.heads, self.network.options)
        q = self.network.forward_to_train(flat).reshape(shape)
        with torch.no_grad():
            steps = {name: self._per_head(tensor) for name, tensor in steps.items()}
            valid, chain_ends = self._per_head(valid), self._per_head(chain_ends)
            # Double estimation: the online network chooses, and the target network values.
            can_start = self._per_head(states["can_start"][1:])
            mu = target_policy(q[1:], can_start, self._objective.greedy)
            beta = self._beta(states, progress)
            bootstraps = self._target(flat).reshape(shape)
            if self._objective.cap_values:
                bootstraps = bootstraps.clamp(max=self._highest_return(windows))
            targets, trained = self._targets(bootstraps, mu, beta, steps, chain_ends)
            trained = trained & valid.unsqueeze(-1)
            untrained, total = ~trained, trained.sum().clamp(min=1)
            targets = targets.masked_fill(untrained, 0)

        running = steps["option"].unsqueeze(-1)
        predictions = q[:-1] if self._objective.all_options else q[:-1].gather(-1, running)
        loss = (predictions - targets).masked_fill(untrained, 0).square().sum() / total
        if not math.isfinite(loss.item()):
            raise RunError("The loss is not finite. A lower learner.learning_rate may help.")
        self._descend(loss, (targets.square().sum() / total).item(), progress)
        if not report:
            return {}
        arrived = valid & ~steps["terminated"]
        trace = (1 - beta + beta * mu).gather(-1, running).squeeze(-1)
        if self._objective.plain:
            trace = (~steps["option_ended"]).float()
        return {
            "loss": loss.item(),
            "mean_trace": trace[arrived].mean().item(),
            "mean_value": predictions[trained].mean().item(),
            "learning_rate": self._learning_rate.at(progress),
        }

    def _targets(
        self, q: Tensor, mu: Tensor, beta: Tensor, steps: dict[str, Tensor], chain_ends: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return targets for every option or for the running one, and which of them count."""
        option, reward = steps["option"], steps["reward"]
        discount = ~steps["terminated"] * self._objective.gamma
        if self._objective.all_options:
            ratio = steps["ratio"]
            targets = all_options_targets(
                q[:-1], q[1:], mu, ratio, reward, discount, beta, chain_ends
            )
            return targets, ratio > 0
        last = chain_ends | steps["segment_end"]
        if self._objective.plain:
            targets = plain_targets(
                q[1:], mu, option, reward, discount, steps["option_ended"], last
            )
        else:
            beta = beta.gather(-1, option.unsqueeze(-1)).squeeze(-1)
            targets = qbeta_targets(q[1:], mu, option, reward, discount, beta, last)
        return targets.unsqueeze(-1), torch.ones_like(last).unsqueeze(-1)

    def _highest_return(self, windows: Windows) -> float:
        """No return exceeds the best final reward, or the best other reward earned for ever.

        The true values lie below this, so capping at it moves no fixed point. It ends
        overestimates at once that a loop of states would otherwise shed only at the rate γ.
        """
        reward, terminated = windows.steps["reward"], windows.steps["terminated"]
        final, other = self._best_rewards = [
            float(reward.max(initial=best, where=windows.valid & kind))
            for best, kind in zip(self._best_rewards, (terminated, ~terminated), strict=True)
        ]
        if self._objective.gamma == 1:
            return math.inf if other else final
        highest = max(final, other / (1 - self._objective.gamma))
        return highest if highest < torch.finfo(torch.float32).max else math.inf

    def _beta(self, states: dict[str, Tensor], progress: float) -> Tensor:
        ends = states["end_probability"][1:]
        if self._objective.plain:  # it goes by the ends that were sampled
            return ends
        early = [
            self._tensor(np.float32(beta.at(progress)))
            if isinstance(beta, Ramp)
            else states["beta"][1:]
            for beta in self._objective.betas
        ]
        return torch.stack([termination(ends, chance) for chance in early], 2).flatten(1, 2)

    def _descend(self, loss: Tensor, target_mean_square: float, progress: float) -> None:
        self.updates += 1
        rate = max(SCALE_RATE, 1 / self.updates)
        self._mean_square += rate * (target_mean_square - self._mean_square)
        if self._mean_square < 1e-30:  # no reward seen yet, so nothing to learn and no scale
            return
        scale, old_scale = math.sqrt(self._mean_square), self.network.scale.item()
        (loss / self._mean_square).backward()
        self.network.rescale(scale)
        self._target.rescale(scale)
        for parameter in self.network.head.parameters():  # its gradient is for the old scale
            assert parameter.grad is not None
            parameter.grad.mul_(scale / old_scale)
        self._optimiser.step(self._learning_rate.at(progress))
        with torch.no_grad():
            torch._foreach_lerp_(self._target_parameters, self._parameters, self._target_update)

    def _observe(self, states: dict[str, Tensor]) -> None:
        self.network.observe(states)
        for kept, new in zip(self._target.buffers(), self.network.buffers(), strict=True):
            kept.copy_(new)

    def _per_head(self, tensor: Tensor) -> Tensor:
        heads = self.network.heads
        return tensor if heads == 1 else tensor.repeat_interleave(heads, 1)

    def _tensor(self, array: Any) -> Tensor:
        return torch.as_tensor(array, device=self._device)

    def _tensors(self, arrays: dict[str, np.ndarray]) -> dict[str, Tensor]:
        return {name: self._tensor(array) for name, array in arrays.items()}

    def state_dict(self) -> dict[str, Any]:
        """All but the online network, which is the agent's."""
        return {
            "target": self._target.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "updates": self.updates,
            "mean_square": self._mean_square,
            "best_rewards": self._best_rewards,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._target.load_state_dict(state["target"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.updates, self._mean_square = state["updates"], state["mean_square"]
        self._best_rewards = state["best_rewards"]
