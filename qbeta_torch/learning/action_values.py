"""The case β = 1 with one value for each step: that of the action which was taken."""

from dataclasses import dataclass

import numpy as np

from qbeta_torch.agent.choices import Choices
from qbeta_torch.learning.objective import Loss, squared_error
from qbeta_torch.learning.recursion import traced_returns
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import ZERO, LinearSchedule


def action_targets(
    v: np.ndarray,
    taken: np.ndarray,
    trace: np.ndarray,
    windows: Windows,
    gamma: float,
    uncorrected: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the targets and the weights c that made them.

        G_t = R_{t+1} + γ_{t+1} [v + c (G_{t+1} − q(S_{t+1}, A_{t+1}))]

    All are [T, B, heads], and each head may have rewards of its own. `v` is the bootstrap's value
    of the state arrived in, `taken` its value of the step's action, and `trace` the c of that
    action. With weight `uncorrected`, G_t is R + γ G_{t+1} instead (Peng and Williams, 1996).
    """
    steps, heads = windows.steps, v.shape[2]
    weight = np.float32(uncorrected) * ~windows.trace_ends[:-1, :, None]
    v, stay = v.copy(), np.zeros_like(v)
    v[:-1] += weight * (taken[1:] - v[:-1])
    stay[:-1] = (trace[1:] + weight * (1 - trace[1:])) * ~windows.trace_ends[:-1, :, None]

    def by_head(array: np.ndarray) -> np.ndarray:  # heads join the batch axis
        return array.repeat(heads, 1) if array.ndim == 2 else array.reshape(len(array), -1)

    q, v, c = (by_head(each)[..., None] for each in (taken, v, stay))
    reward, one = by_head(steps.reward), np.ones_like(v)
    discount, last = by_head(~steps.terminated * np.float32(gamma)), by_head(windows.trace_ends)
    targets = traced_returns(q, v, one, one, reward, discount, one, c, 0 * one, last)
    return targets.reshape(stay.shape), stay[:-1]


@dataclass(frozen=True)
class ActionObjective:
    """Retrace (Munos et al., 2016), for factored actions and for discovered options.

    The windows' `can_start` says which actions are allowed.
    """

    gamma: float
    choices: Choices
    temperature: LinearSchedule = ZERO  # above 0, the policy is soft
    uncorrected: LinearSchedule = ZERO  # λ of Peng's Q(λ)
    may_stop: bool = False  # the policy ends, at the value 0, where no action is worth more

    def loss(
        self, q: np.ndarray, bootstraps: np.ndarray, windows: Windows, progress: float
    ) -> Loss:
        choices, steps = self.choices, windows.steps
        assert steps.action is not None
        assert steps.action_probability is not None
        taken = choices.flags(steps.action)[:, :, None].astype(np.float32)
        allowed = windows.states.can_start[:, :, None]
        pi = choices.policy_on_arrays(q, allowed, self.temperature.at(progress))
        if self.may_stop:
            pi *= choices.expectation(q, pi)[..., None] > 0
        chance = choices.chance(pi[:-1], taken)
        targets, trace = action_targets(
            choices.expectation(bootstraps[1:], pi[1:]),
            choices.expectation(bootstraps[:-1], taken),
            np.minimum(chance / np.maximum(steps.action_probability[..., None], 1e-30), 1),
            windows,
            self.gamma,
            self.uncorrected.at(progress),
        )
        trained = windows.valid.repeat(q.shape[2], 1)
        loss = squared_error(choices.expectation(q[:-1], taken), targets, trained, trace)
        gradient = np.zeros_like(q)
        gradient[:-1] = loss.gradient[..., None] * choices.shares(steps.action)[:, :, None]
        return loss._replace(gradient=gradient)
