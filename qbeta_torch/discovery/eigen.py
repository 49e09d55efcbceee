"""Eigenoptions (Machado et al., 2017): up and down each of the first Laplacian eigenfunctions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.discovery.discovery import Discovery, DiscoveryContext, Transitions
from qbeta_torch.discovery.even import EvenSampler
from qbeta_torch.learning.action_values import ActionObjective
from qbeta_torch.learning.learner import Learner, Pace, ValueLearner
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

GAMMA = 0.9
WINDOW = 3  # short, since a window's later steps follow the behaviour, and are less even
STEP_COST = 0.1  # in typical steps' gains. It makes every loop a loss, so an option must end
BARRIER = 2.0  # the weight of orthonormality, where the roughest function's roughness weighs 1
MOMENTS_RATE = 0.02


def laplacian_loss(here: Tensor, there: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Return a loss whose minimum is at the eigenfunctions in order, and each one's moments.

    `here` and `there` are [N, functions], at the two ends of N independent steps. This is ALLO
    (Gomez et al., 2024) without its dual variables, which only set the functions' norms. Each
    function is kept orthogonal to the constant and to those before it, which do not feel the push.
    The moments are the mean squared change in a step, and the variance. Their ratio is twice the
    eigenvalue, and `scale` should be about the largest such ratio.
    """
    roughness, means = (there - here).square().mean(0), here.mean(0)
    identity = torch.eye(len(means), device=here.device)

    def deviations(values: Tensor) -> Tensor:
        return (values.T @ values.detach() / len(values) - identity).tril()

    # Squaring one estimate would add its variance to the loss, and two independent ones do not.
    centred = here - means
    barrier = (deviations(centred[::2]) * deviations(centred[1::2])).sum() + means.square().sum()
    loss = roughness.sum() / scale + BARRIER * barrier
    return loss, torch.stack([roughness, centred.square().mean(0)]).detach()


class Eigen(Discovery):
    """Options 2i and 2i + 1 earn the rise and the fall of function i, as in DCEO (Klissarov and
    Machado, 2023). `steps` samples evenly over states and actions, so that the
    functions are those of a random walk, whatever the behaviour was.
    """

    name = "eigen"
    others_steps = 1.0  # these options are an aim in themselves

    def __init__(self, context: DiscoveryContext, functions: QNetwork, steps: EvenSampler) -> None:
        self.count = 2 * functions.choices.width
        self._learning_rate = LinearSchedule(context.learning_rate, 0.0)
        super().__init__(context)
        self.functions, self._steps, self._batch_size = functions, steps, context.sampler.batch_size
        torch.nn.init.normal_(functions.head.weight, std=functions.head.in_features**-0.5)
        self._optimiser = Adam(list(functions.parameters()))
        self._moments = np.ones((2, functions.choices.width), np.float32)
        self._updates = 0

    def _new_learner(self, network: QNetwork) -> Learner:
        objective = ActionObjective(GAMMA, network.choices, may_stop=True)
        return ValueLearner(
            network, objective, Pace(self._learning_rate, self.context.target_update)
        )

    def _sample(self, progress: float) -> Windows:
        return self._steps.sample(max(self._batch_size // WINDOW, 1), WINDOW)

    def update(self, progress: float) -> dict[str, float]:
        self._steps.survey(2 * self._batch_size)
        self._fit_functions(progress)
        return super().update(progress) | {"eigen_eigenvalue": float(self._eigenvalues().mean())}

    def _fit_functions(self, progress: float) -> None:
        windows = self._steps.sample(self._batch_size, 1)
        arrived = (windows.valid & ~windows.steps.terminated)[0]
        if arrived.sum() < 2:
            return
        device = self.functions.scale.device
        parts = self._flat([part[:, arrived] for part in windows.states.parts])
        inputs = [torch.from_numpy(part).to(device) for part in parts]
        if self._updates % 8 == 0:
            self.functions.observe(inputs)
        here, there = self.functions(inputs)[:, 0].tensor_split(2)
        loss, moments = laplacian_loss(here, there, 2 * float(self._eigenvalues().max()))
        loss.backward()
        self._optimiser.step(self._learning_rate.at(progress))
        self._updates += 1
        rate = max(MOMENTS_RATE, 1 / self._updates)
        self._moments += rate * (moments.cpu().numpy() - self._moments)

    def _eigenvalues(self) -> np.ndarray:
        roughness, variance = self._moments + 1e-12
        return roughness / variance / 2

    def rewards(self, steps: Transitions) -> np.ndarray:
        states = steps.windows.states
        values = self.functions.infer(self._flat(states.parts))
        rises = np.diff(values.reshape(*states.can_start.shape[:2], -1), axis=0)[steps.arrived]
        rises /= np.sqrt(self._moments[0] + 1e-12)
        return np.stack([rises, -rises], -1).reshape(len(rises), -1) - STEP_COST

    def _flat(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [part.reshape(-1, *part.shape[2:]) for part in parts[: len(self.functions.encoders)]]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"moments": self._moments, "updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._moments[:], self._updates = state["moments"], state["updates"]
