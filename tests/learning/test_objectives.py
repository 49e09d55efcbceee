"""The losses that train, against literal loops over single steps."""

import numpy as np
import pytest
import torch

from qbeta_torch.agent.choices import Choices, FactoredChoices
from qbeta_torch.agent.states import States
from qbeta_torch.learning.action_values import ActionObjective
from qbeta_torch.learning.objective import OptionObjective
from qbeta_torch.replay.records import Steps, Windows
from qbeta_torch.schedules import LinearSchedule

T, B, HEADS, WIDTH, GAMMA = 6, 9, 2, 4, 0.9


def constant(value):
    return LinearSchedule(value, value)


def random_batch(seed, choices):
    """Windows with every kind of step, and values with ties."""
    rng = np.random.default_rng(seed)

    def flags(chance, *shape):
        return rng.random(shape) < chance

    can_start = flags(0.7, T + 1, B, WIDTH)
    choices.grouped(can_start)[..., 0] |= ~choices.grouped(can_start).any(-1)
    ends = rng.choice(np.float32([0, 0.3, 1]), can_start.shape)
    terminated, has_step = flags(0.15, T, B), flags(0.85, T + 1, B)
    ended = flags(0.3, T, B) & ~terminated
    segment_end = ended | terminated | flags(0.1, T, B)
    steps = Steps(
        np.take_along_axis(
            rng.integers(WIDTH, size=(T, B)), segment_end.cumsum(0) - segment_end, 0
        ),
        rng.normal(size=(T, B)).astype(np.float32),
        terminated,
        ended,
        segment_end,
        rng.choice(np.float32([0, 0.4, 1, 2.5]), (T, B, WIDTH)),
        choices.uniform(can_start[:-1], rng).astype(np.int16),
        rng.uniform(0.1, 1, (T, B)).astype(np.float32),
    )
    states = States((), can_start, ends, rng.random(ends.shape, np.float32))
    windows = Windows(states, steps, has_step[:-1], terminated | ~has_step[1:] | ~has_step[:-1])
    q = torch.tensor(rng.integers(3, size=(T + 1, B, HEADS, WIDTH)) - 1.25).float()
    return q.requires_grad_(), torch.tensor(rng.normal(size=q.shape)).float(), windows


def assert_mean_squared_error(objective, q, bootstraps, windows, pairs):
    loss = objective.loss(q.detach().numpy(), bootstraps.numpy(), windows, 0.3)
    expected = sum((value - float(target)) ** 2 for value, target in pairs) / len(pairs)
    torch.testing.assert_close(torch.tensor(loss.gradient), *torch.autograd.grad(expected, q))
    assert loss.metrics["loss"] == pytest.approx(expected.item(), rel=1e-5)
    assert loss.target_square == pytest.approx(np.mean([g**2 for _, g in pairs]), rel=1e-5)


@pytest.mark.parametrize(("greedy", "temperature"), [(True, 0), (True, 0.4), (False, 0)])
@pytest.mark.parametrize(
    ("kind", "lam"), [("paper", 0), ("plain", 0), ("all_options", 0), ("all_options", 0.6)]
)
def test_the_values_of_options(kind, lam, greedy, temperature):
    choices = Choices(WIDTH)
    q, bootstraps, windows = random_batch(1, choices)
    states, steps, pairs = windows.states, windows.steps, []
    for b, head in np.ndindex(B, HEADS):
        value, later = bootstraps[:, b, head].double().numpy(), np.zeros(WIDTH)
        for t in reversed(range(T)):
            allowed = states.can_start[t + 1, b]
            mu = choices.policy(q[t + 1, b, head], torch.tensor(allowed), temperature, greedy)
            mu, tau = mu.detach().numpy(), states.end_probability[t + 1, b]
            beta = tau + (1 - tau) * (0.25 if head else states.beta[t + 1, b])
            beta = steps.option_ended[t, b] * 1.0 if kind == "plain" else beta
            rho, goes_on = steps.ratio[t, b], t + 1 < T and not windows.trace_ends[t, b]
            if kind != "all_options":
                rho = np.eye(WIDTH)[steps.option[t, b]]
                goes_on = goes_on and not steps.segment_end[t, b]
            if goes_on and (agrees := allowed & (steps.ratio[t + 1, b] > 0.5)).any():
                mu = (1 - lam) * mu + lam * agrees / agrees.sum()
            arrival = (1 - beta) * value[t + 1] + beta * (mu @ value[t + 1])
            delta = steps.reward[t, b] + GAMMA * arrival * ~steps.terminated[t, b] - value[t]
            onward = ((1 - beta) * later + beta * (mu @ later)) * goes_on
            later = rho * delta + np.minimum(rho, 1) * GAMMA * onward
            trained = np.flatnonzero(rho * windows.valid[t, b])
            pairs += [(q[t, b, head, o], value[t, o] + later[o]) for o in trained]
    objective = OptionObjective(
        GAMMA,
        choices,
        [lambda _: None, constant(0.25)],
        greedy,
        plain=kind == "plain",
        all_options=kind == "all_options",
        temperature=constant(temperature),
        uncorrected=constant(lam),
    )
    assert_mean_squared_error(objective, q, bootstraps, windows, pairs)


@pytest.mark.parametrize("choices", [Choices(4), FactoredChoices(4, (2, 2))], ids=str)
@pytest.mark.parametrize(("temperature", "lam"), [(0, 0), (0.4, 0), (0.4, 0.8)])
@pytest.mark.parametrize("may_stop", [False, True])
def test_the_values_of_actions(choices, temperature, lam, may_stop):
    q, bootstraps, windows = random_batch(2, choices)
    rewards = np.random.default_rng(0).normal(size=(T, B, HEADS)).astype(np.float32)
    steps, pairs = windows.steps._replace(reward=rewards), []
    action, dimensions = torch.tensor(steps.action).long(), 2 if choices.shape else 1

    def entries(row, choice):
        return row.view(dimensions, -1)[range(dimensions), choice.view(-1)]

    for b, head in np.ndindex(B, HEADS):
        target = 0.0
        for t in reversed(range(T)):
            chooser, value = q[t + 1, b, head].detach(), bootstraps[t + 1, b, head]
            pi = choices.policy(
                chooser, torch.tensor(windows.states.can_start[t + 1, b]), temperature
            )
            pi = pi * (not may_stop or chooser @ pi > 0)
            onward = (value @ pi).item() / dimensions
            if t + 1 < T and not windows.trace_ends[t, b]:
                chance = entries(pi, action[t + 1, b]).prod().item()
                c = min(1, chance / steps.action_probability[t + 1, b])
                retrace = onward + c * (target - entries(value, action[t + 1, b]).mean().item())
                onward = (1 - lam) * retrace + lam * target
            target = rewards[t, b, head] + GAMMA * onward * ~steps.terminated[t, b]
            if windows.valid[t, b]:
                pairs.append((entries(q[t, b, head], action[t, b]).mean(), target))
    objective = ActionObjective(GAMMA, choices, constant(temperature), constant(lam), may_stop)
    assert_mean_squared_error(objective, q, bootstraps, windows._replace(steps=steps), pairs)
