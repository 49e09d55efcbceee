"""One-sided SOAP (Vyas et al., 2025): Adam in a basis where a layer's inputs are uncorrelated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.learning.optimiser import Adam

BETAS = (0.3, 0.95)  # the targets move with the weights, so old gradients soon mislead
# A short average of squares learns sooner, but clips rare large gradients and so undervalues rare
# large rewards. It therefore lengthens as the learning rate falls, up to Adam's, though never past
# a share of the updates so far.
LONGEST_SPAN, SPAN_SHARE = 1000, 0.2
MAX_INPUTS = 256  # a wider layer's basis would cost more than it saves
GATHER_EVERY, DECAY = 2, 0.95  # for the second moments of a layer's gradient
REFRESH_EVERY, FIRST_REFRESHES = 20, (1, 3, 8)
SETTLED, LATER_EVERY = 1000, 60  # after this many steps, the costly refreshes come less often
QUICK = 4.0  # times the usual step


@dataclass
class _Rotation:
    """One weight matrix, and the basis that its steps are taken in."""

    weight: Tensor  # [outputs, inputs]
    change: Tensor  # what Adam takes for the parameter: this step's change, in the basis
    moments: Tensor  # [inputs, inputs]
    basis: Tensor  # their eigenvectors, as columns
    pace: float = 1.0


class Soap(Adam):
    """A layer's inputs rise and fall together, so Adam's steps mostly shift all values at once.

    In the eigenbasis of GᵀG, for the gradient G, the weak directions that tell states apart get
    steps of their own. Vectors, convolutions and very wide layers get Adam's usual step.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self._rotations = {
            index: _unrotated(parameter)
            for index, parameter in enumerate(parameters)
            if parameter.ndim == 2 and parameter.shape[1] <= MAX_INPUTS
        }
        changes = {index: rotation.change for index, rotation in self._rotations.items()}
        super().__init__([changes.get(i, p) for i, p in enumerate(parameters)], BETAS)
        self._taken, self._highest_rate = 0, 0.0

    def quicken(self, weights: Sequence[Tensor]) -> None:
        for rotation in self._rotations.values():
            if any(rotation.weight is weight for weight in weights):
                rotation.pace = QUICK

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        self._taken += 1
        taken, moved = self._taken, []
        self._highest_rate = max(self._highest_rate, learning_rate)
        span = (self._highest_rate / max(learning_rate, 1e-12)) ** 2 / (1 - BETAS[1])
        span = min(span, LONGEST_SPAN, SPAN_SHARE * taken)
        self._settings["beta2"] = max(BETAS[1], 1 - 1 / max(span, 1))
        every = REFRESH_EVERY if taken < SETTLED else LATER_EVERY
        for index, rotation in self._rotations.items():
            if (gradient := rotation.weight.grad) is None:
                continue
            if gradient.is_sparse:  # a rotation would touch every row
                self._step_rows(index, rotation.weight, learning_rate)
                continue
            if taken < REFRESH_EVERY or taken % GATHER_EVERY == 0:
                rotation.moments.addmm_(gradient.T, gradient, beta=DECAY)
            if taken % every == 0 or taken in FIRST_REFRESHES:
                _refresh(rotation, self._state["means"][index], self._state["squares"][index])
            rotation.change.grad, rotation.weight.grad = gradient.mm(rotation.basis), None
            moved.append(rotation)
        super().step(learning_rate)
        for rotation in moved:
            rotation.weight.addmm_(rotation.change, rotation.basis.T, alpha=rotation.pace)
            rotation.change.zero_()

    def state_dict(self) -> dict[str, Any]:
        rotations = [[each.moments, each.basis] for each in self._rotations.values()]
        return super().state_dict() | {
            "rotations": rotations,
            "taken": self._taken,
            "highest_rate": self._highest_rate,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._taken, self._highest_rate = state["taken"], state["highest_rate"]
        for each, (moments, basis) in zip(
            self._rotations.values(), state["rotations"], strict=True
        ):
            each.moments.copy_(moments)
            each.basis.copy_(basis)


def _unrotated(weight: Tensor) -> _Rotation:
    basis = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
    # Fused Adam pairs tensors by memory order, and a rotated gradient is always contiguous.
    return _Rotation(weight, weight.new_zeros(weight.shape), torch.zeros_like(basis), basis)


def _refresh(rotation: _Rotation, mean: Tensor, squares: Tensor) -> None:
    """Adam's mean is carried over exactly. Its squares stay, as the eigenvectors come in order.

    But no square may stay below its mean's. When a new input appears, its mean would meet a
    square of 0, and the step would be hundreds of times the learning rate.
    """
    moments = rotation.moments.cpu().double()  # in 32 bits, eigh can fail on repeated eigenvalues
    if not 0 < (size := moments.trace()) < torch.inf:
        return
    basis = torch.linalg.eigh(moments / size).eigenvectors.to(rotation.basis.dtype).to(mean.device)
    mean.copy_(mean @ rotation.basis.T @ basis)
    squares.clamp_(min=mean.square())
    rotation.basis.copy_(basis)


OPTIMISERS: dict[str, type[Adam]] = {"adam": Adam, "soap": Soap}
