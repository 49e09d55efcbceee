"""Adam, through torch's functional form."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    """`torch.optim.Adam` with its defaults, whose first use costs seconds of imports."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._fused = parameters[0].device.type != "mps"
        counter_device = parameters[0].device if self._fused else "cpu"
        self._state = {
            "means": [torch.zeros_like(parameter) for parameter in parameters],
            "squares": [torch.zeros_like(parameter) for parameter in parameters],
            "steps": [torch.zeros((), device=counter_device) for _ in parameters],
        }

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Apply the gradients, and clear them."""
        gradients = {i: p.grad for i, p in enumerate(self._parameters) if p.grad is not None}
        parameters, means, squares, steps = (
            [tensors[i] for i in gradients] for tensors in (self._parameters, *self._state.values())
        )
        adam(
            parameters,
            list(gradients.values()),
            means,
            squares,
            [],
            steps,
            fused=self._fused,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
        for parameter in parameters:
            parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensors in self._state.items():
            for tensor, saved in zip(tensors, state[name], strict=True):
                tensor.copy_(saved)
