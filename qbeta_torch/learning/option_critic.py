"""Two more losses, which learn the options themselves (Bacon, Harb and Precup, 2017)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.learning.objective import Loss, OptionObjective
from qbeta_torch.options.terminations import termination
from qbeta_torch.replay.ratios import COUNTED_ZERO
from qbeta_torch.replay.records import Windows

# Bonuses for entropy, in units of the values' scale. They keep a policy exploring, and a
# termination from saturating before the values mean anything.
POLICY_ENTROPY, TERMINATION_ENTROPY = 0.005, 0.0005


def termination_loss(beta: Tensor, q: Tensor, v: Tensor, cost: float, weight: Tensor) -> Tensor:
    """Its gradient is Σ weight · ∇β (q − v + cost), at the states arrived in.

    So an option stops more often where it is worth less than a new choice by more than the
    deliberation cost (Harb et al., 2018). `v` is […, 1], and the others are […, options].
    """
    return (weight * beta * (q - v + cost).detach()).sum()


def policy_loss(ratio: Tensor, error: Tensor, weight: Tensor) -> Tensor:
    """Its gradient is −Σ weight · ρ ∇log π(A) δ, for ρ = π(A) / b(A) and the one-step error δ."""
    return -(weight * ratio * error.detach()).sum()


@dataclass(frozen=True)
class OptionCritic:
    """The critic's loss, plus those of whichever of the terminations and the policies are learned.

    β and ρ are taken from the networks as they are now, so replayed steps do not go stale.
    """

    critic: OptionObjective
    terminations: QNetwork | None
    policies: QNetwork | None
    learned: slice  # which of the options have those policies
    only_running: bool  # a step teaches the running option alone
    cost: float

    def loss(
        self, q: np.ndarray, bootstraps: np.ndarray, windows: Windows, progress: float
    ) -> Loss:
        states, steps = windows.states, windows.steps
        device = next(each for each in (self.policies, self.terminations) if each).scale.device

        def tensor(array: np.ndarray | None) -> Tensor:
            return torch.as_tensor(array, device=device)

        def outputs(network: QNetwork) -> Tensor:
            parts = [tensor(part).flatten(0, 1) for part in states.parts[: len(network.parts)]]
            return network(parts).unflatten(0, q.shape[:2])

        running = tensor(steps.option[..., None] == np.arange(q.shape[-1]))
        ratio = running.float() if steps.ratio is None else tensor(steps.ratio).clone()
        taught = tensor(windows.valid).unsqueeze(-1) & (running if self.only_running else ratio > 0)
        if self.policies:
            logits = outputs(self.policies)[:-1]
            if states.action_mask is not None:
                logits = logits.where(tensor(states.action_mask[:-1]).unsqueeze(2), -1e9)
            log_pi = logits.log_softmax(-1)
            taken = tensor(steps.action).long()[..., None, None].expand(*log_pi.shape[:3], 1)
            chance = tensor(steps.action_probability).clamp(min=1e-6).unsqueeze(-1)
            own_ratio = log_pi.gather(-1, taken).squeeze(-1).exp() / chance
            ratio[..., self.learned] = own_ratio.detach().clamp(min=COUNTED_ZERO)
            steps = steps._replace(ratio=(ratio * taught).numpy(force=True))
        if self.terminations:
            stop_logits = outputs(self.terminations)[:, :, 0]
            states = states._replace(beta=stop_logits.sigmoid().numpy(force=True))
        windows = windows._replace(states=states, steps=steps)
        loss = self.critic.loss(q, bootstraps, windows, progress)

        values, scale = tensor(q[:, :, 0]), math.sqrt(loss.target_square)
        temperature, can_start = self.critic.temperature.at(progress), tensor(states.can_start[1:])
        mu = self.critic.choices.policy(values[1:], can_start, temperature, self.critic.greedy)
        v = (mu * values[1:]).sum(-1, keepdim=True)
        discount = tensor(~steps.terminated).unsqueeze(-1) * self.critic.gamma
        ends, weight = tensor(states.end_probability[1:]), taught / taught.sum().clamp(min=1)
        extra, metrics = values.new_zeros(()), dict(loss.metrics)
        if self.terminations:
            early, arrival = stop_logits[1:].sigmoid(), weight * ratio * discount
            extra += termination_loss(termination(ends, early), values[1:], v, self.cost, arrival)
            entropy = torch.nn.functional.softplus(stop_logits[1:]) - early * stop_logits[1:]
            extra -= TERMINATION_ENTROPY * scale * (arrival * entropy).sum()
            metrics["mean_beta"] = (weight * early).sum().item()
        if self.policies:
            beta = termination(ends, tensor(self.critic.early(0, windows, progress)))
            error = tensor(steps.reward).unsqueeze(-1) + discount * values[1:].lerp(v, beta)
            error, weight = (error - values[:-1])[..., self.learned], weight[..., self.learned]
            entropy = -(weight * (log_pi.exp() * log_pi).sum(-1)).sum()
            extra += policy_loss(own_ratio, error, weight)
            extra -= POLICY_ENTROPY * (1 - progress) * scale * entropy
            metrics["policy_entropy"] = entropy.item()
        return loss._replace(metrics=metrics, of_companions=scale * extra)
