"""`squared_error`, from the sums that an objective's kernel keeps as it works out the targets."""

import numpy as np
from torch import Tensor

from qbeta_torch.compiling import jit
from qbeta_torch.fast.passes import Pass
from qbeta_torch.learning.objective import Loss

SUMS = 4


@jit(inline="always")
def add_error(sums: np.ndarray, value: float, target: float) -> float:
    """Count one trained value, and return the gradient of its squared error."""
    sums[0] += 1
    sums[1] += (value - target) ** 2
    sums[2] += value
    sums[3] += target**2
    return 2 * (value - target)


def mean_loss(q: Tensor, gradient: np.ndarray, sums: np.ndarray, mean_trace: float) -> Loss:
    """`gradient` is that of the sum of the squared errors, with respect to `q`."""
    count = max(sums.item(0), 1)
    loss, mean_value, target_square = (sums[1:] / count).tolist()
    with np.errstate(over="ignore"):  # the learner reports a loss that is not finite
        mean = Pass(np.array(loss, np.float32), lambda weight: [gradient * (weight / count)])
    metrics = {"loss": loss, "mean_value": mean_value, "mean_trace": mean_trace}
    return Loss(mean.attached([q]), target_square, metrics)
