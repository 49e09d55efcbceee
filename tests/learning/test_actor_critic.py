"""The gradients that the exact learner works out on arrays, and when it is cautious."""

import copy

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import countdown, curves, tiny_run

from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.critic import GAIN
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.network import CompiledActorCritic
from qbeta_torch.learning import actor_critic, climbing
from qbeta_torch.learning.actor_critic import ActorCriticLearner

MIXED = spaces.Dict(gear=spaces.Discrete(3), pedals=spaces.Box(-1, 1, (2,)))


def literal_gradients(network, trailing, actions, windows, size, restraint):
    """One-step targets at γ = 0.5, by autograd and one row at a time."""
    seen, steps, count = (
        torch.tensor(windows.states.parts[0]),
        windows.steps,
        windows.valid.shape[1],
    )
    features = network.features([seen.flatten(0, 1)])
    logits = network.logits(features.detach())
    probe = logits.tanh().detach().requires_grad_()
    best = trailing.critic.q(trailing.features([seen.flatten(0, 1)]), probe).amax(1)
    (slope,) = torch.autograd.grad(best.sum(), probe)
    slope = slope / slope.square().mean(1, keepdim=True) ** 0.25
    slope = slope / slope.square().mean().sqrt()
    pull = restraint * slope.square().mean(1, keepdim=True).sqrt() * logits.cosh().log()
    actor = (climbing.SATURATION * logits.square() / 2 + pull - slope * logits.tanh()).mean()

    goes_on = windows.valid & ~steps.terminated
    changes = seen.diff(dim=0)[..., 0] * torch.tensor(goes_on)
    changes *= size / changes.square().mean().sqrt()
    critic = 0
    for t, b in np.argwhere(windows.valid):
        taken = steps.action[t, b][None]
        here, amounts = features[t * count + b][None], torch.tensor(actions.amounts(taken))
        q = network.critic.q(here, amounts)[0]
        foreseen = network.critic.layers.values(torch.cat([here, GAIN * amounts], 1))[0, 1]
        target = steps.reward[t, b] + 0.5 * goes_on[t, b] * best[(t + 1) * count + b].item()
        critic += (q[actions.choice(taken)[0]] - target) ** 2 / windows.valid.sum()
        critic += goes_on[t, b].item() * (foreseen[0] - changes[t, b]) ** 2 / windows.valid.size
    (actor + critic).backward()
    return {name: p.grad for name, p in network.named_parameters() if p.grad is not None}


@pytest.mark.parametrize("compiled", [True, False])
def test_the_gradients_are_those_of_autograd(compiled, monkeypatch):
    update, compared = ActorCriticLearner.update, []

    def compare(learner, windows, progress):
        metrics = update(learner, windows, progress)
        if learner.updates == 10:
            network, twin = learner.network, copy.deepcopy(learner.network)
            size = actor_critic.FORESIGHT * learner._mean_square**0.5
            given = (
                learner._trailing,
                learner._policy.actions,
                windows,
                size,
                actor_critic.RESTRAINT.at(0),
            )
            inputs = [np.concatenate(windows.states.parts[0])]
            learner._backward(learner._loss(inputs, windows, 0), 1)
            found = {name: p.grad for name, p in network.named_parameters() if p.grad is not None}
            torch.testing.assert_close(found, literal_gradients(twin, *given), rtol=1e-3, atol=1e-5)
            network.zero_grad()
            compared.extend({name.split(".")[0] for name in found})
        return metrics

    monkeypatch.setattr(ActorCriticLearner, "update", compare)
    monkeypatch.setattr(actor_critic, "SMOOTHING", 0)
    task = countdown(action_space=MIXED, pay=lambda self, a: a["pedals"][0] + 9 * (not self.left))
    settings = {"learner.compiled": compiled, "learner.uncorrected": 0, "network.waves": 8}
    tiny_run(env=task, gamma=0.5, steps=400, **settings)
    assert sorted(compared) == ["actor", "critic", "waves"]


@pytest.mark.parametrize("kind", [ActorCritic, CompiledActorCritic])
def test_a_critic_of_many_amounts_has_the_values_and_gradients_of_autograd(kind):
    torch.manual_seed(0)
    critic = kind([Part("real", (2,))], Choices(3), 9, [8]).critic
    torch.nn.init.normal_(critic.layers.head.weight)
    inputs, aim = torch.randn(5, 11, requires_grad=True), torch.randn(5, 3)
    q = critic.q(inputs[:, :2], inputs[:, 2:])
    of_inputs, *of_weights = torch.autograd.grad((q * aim).sum(), [inputs, *critic.parameters()])
    of_inputs[:, 2:] /= GAIN

    values, backward = critic.on_arrays(*np.split(inputs.detach().numpy(), [2], 1))
    gradient = np.zeros_like(values)
    gradient[:, 0] = aim
    found = [values[:, 0], backward(gradient, True, True), *(p.grad for p in critic.parameters())]
    expected = [q, of_inputs, *of_weights]
    torch.testing.assert_close(list(map(torch.as_tensor, found)), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("last_reward", "amounts", "cautious"), [(-5, 1, True), (5, 1, False), (5, 9, True)]
)
def test_a_second_critic_learns_with_falls_or_many_amounts(last_reward, amounts, cautious):
    space = spaces.Box(-1, 1, (amounts,))
    task = countdown(
        action_space=space, pay=lambda self, a: a[0] / 9 + last_reward * (not self.left)
    )
    network = tiny_run(env=task, gamma=0.5, steps=800).agent._policy.network
    assert network.critic.layers.head.weight.any()
    assert network.second.layers.head.weight.any() == cautious


def test_a_second_critic_learns_with_flat_rewards():
    task = countdown(action_space=spaces.Box(-1, 1, (1,)), pay=lambda self, _: 5 * (not self.left))
    assert tiny_run(
        env=task, gamma=0.5, steps=800
    ).agent._policy.network.second.layers.head.weight.any()


NOISE, RISE = np.random.default_rng(0).normal(size=1024), np.linspace(0, 9, 1024)


@pytest.mark.parametrize(
    ("rewards", "lead"),
    [
        (NOISE + RISE, True),
        (NOISE + 5, False),  # nothing was learned
        (NOISE + RISE - 20, False),  # to spare a cost may be to give up the search
        (np.sign(RISE // 1), False),  # a small prize that is easy to find may hide a large one
    ],
)
def test_rewards_lead_once_graded_gains_beat_chance(rewards, lead):
    history = RewardHistory()
    for step, reward in enumerate(rewards, 1):
        history.observe(np.array([reward]), np.array([False]), step)
    assert history.lead == lead


@pytest.mark.parametrize("lead", [True, False])
def test_excursions_end_where_the_rewards_lead(lead, monkeypatch):
    observe = RewardHistory.observe

    def declaring(history, *step):
        observe(history, *step)
        history.lead = lead

    monkeypatch.setattr(RewardHistory, "observe", declaring)
    task = countdown(action_space=spaces.Box(-1, 1, (1,)), pay=lambda _, action: action[0])
    shares = curves(tiny_run(env=task, steps=800).directory)["exploration/share_on_target"]
    assert (shares[len(shares) // 2][1] == 1) == lead
