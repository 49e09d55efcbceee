"""Adam, through torch's functional form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

PLAIN: dict[str, Any] = {"eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}


class Adam:
    """`torch.optim.Adam` with its defaults, whose first use costs seconds of imports."""

    def __init__(self, parameters: list[Tensor], betas: tuple[float, float] = (0.9, 0.999)) -> None:
        self._parameters = parameters
        self._settings: dict[str, Any] = PLAIN | {"beta1": betas[0], "beta2": betas[1]}
        self._fused = parameters[0].device.type != "mps"
        counter_device = parameters[0].device if self._fused else "cpu"
        self._counters = torch.zeros(len(parameters), device=counter_device)
        self._state = {
            "means": [torch.zeros_like(parameter) for parameter in parameters],
            "squares": [torch.zeros_like(parameter) for parameter in parameters],
            "steps": list(self._counters.unbind()),
        }
        self._uniform = all(p.is_cpu and p.dtype == torch.float32 for p in parameters)

    def quicken(self, weights: Sequence[Tensor]) -> None:
        """Ask for larger steps for these matrices. Plain Adam has one size for all."""

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Apply the gradients, and clear them."""
        for index, parameter in enumerate(self._parameters):
            if parameter.grad is not None and parameter.grad.is_sparse:
                self._step_rows(index, parameter, learning_rate)
        gradients = {i: p.grad for i, p in enumerate(self._parameters) if p.grad is not None}
        lists = [self._parameters, *self._state.values()]
        parameters, means, squares, steps = ([each[i] for i in gradients] for each in lists)
        tensors = (parameters, list(gradients.values()), means, squares)
        if gradients and self._uniform:  # `adam` takes longer to sort tensors than to update them
            self._counters.numpy()[list(gradients)] += 1
            torch._fused_adam_(*tensors, [], steps, lr=learning_rate, **self._settings)
        else:
            adam(*tensors, [], steps, fused=self._fused, lr=learning_rate, **self._settings)
        for parameter in parameters:
            parameter.grad = None

    def _step_rows(self, index: int, table: Tensor, learning_rate: float) -> None:
        """Apply a sparse gradient to the rows that it has, as `torch.optim.SparseAdam` does."""
        assert table.grad is not None
        gradient, table.grad = table.grad.coalesce(), None
        means, squares, steps = (each[index] for each in self._state.values())
        rows, whole = gradient.indices()[0], (table, means, squares)
        parts = [each[rows] for each in whole]
        tensors = ([parts[0]], [gradient.values()], [parts[1]], [parts[2]])
        adam(*tensors, [], [steps], fused=self._fused, lr=learning_rate, **self._settings)
        for each, part in zip(whole, parts, strict=True):
            each[rows] = part

    def state_dict(self) -> dict[str, Any]:
        return self._state | {"steps": [counter.clone() for counter in self._counters]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensors in self._state.items():
            for tensor, saved in zip(tensors, state[name], strict=True):
                tensor.copy_(saved)
