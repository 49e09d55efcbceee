"""Checks that a compiled objective still computes what its tensor form defines."""

import logging
from dataclasses import replace

import numpy as np
import torch

from qbeta_torch.agent.choices import Choices, FactoredChoices
from qbeta_torch.agent.states import States
from qbeta_torch.fast.objective import CompiledObjective
from qbeta_torch.fast.retrace import CompiledActionObjective
from qbeta_torch.learning.objective import Loss, Objective, OptionObjective
from qbeta_torch.learning.retrace import ActionObjective
from qbeta_torch.learning.traces import qbeta_trace
from qbeta_torch.options.terminations import StateFunction
from qbeta_torch.replay.records import Steps, Windows

log = logging.getLogger(__name__)

WINDOWS, OPTIONS, MAX_LENGTH = 12, 4, 32


def fastest_form(
    objective: OptionObjective | ActionObjective, window: int, device: torch.device
) -> Objective:
    """Return the compiled form where it can stand in for the tensor form."""
    if device.type != "cpu":
        return objective
    if isinstance(objective, OptionObjective) and objective.trace is not qbeta_trace:
        log.info("The trace is your own, so the targets are computed on tensors.")
        return objective
    if not _forms_agree(*_probe(objective), min(window, MAX_LENGTH)):
        log.warning(
            "The tensor functions behind the targets no longer match their compiled copy, so this "
            "run trains with the tensor functions, which is slower."
        )
        return objective
    return _compiled(objective)


def _compiled(objective: OptionObjective | ActionObjective) -> Objective:
    if isinstance(objective, ActionObjective):
        return CompiledActionObjective(**vars(objective))
    return CompiledObjective(**vars(objective))


def _probe(
    objective: OptionObjective | ActionObjective,
) -> tuple[OptionObjective | ActionObjective, Choices]:
    """Return the objective as it would be for `varied_windows`, and the choices of those."""
    choices = Choices(OPTIONS)
    if isinstance(objective, OptionObjective):
        from_the_windows = StateFunction(lambda _: None, "beta", OPTIONS)
        return replace(objective, betas=[from_the_windows]), choices
    if objective.choices.shape:
        choices = FactoredChoices(OPTIONS, (OPTIONS // 2,) * 2)
    return replace(objective, choices=choices), choices


def _forms_agree(plain: OptionObjective | ActionObjective, choices: Choices, length: int) -> bool:
    """Compare them on a fixed batch that has every kind of step, and values of all sizes."""
    rng = np.random.default_rng(0)
    windows = varied_windows(length, choices, rng)
    sizes = np.logspace(-2, 3, WINDOWS)[:, None, None]
    values = rng.normal(size=(2, length + 1, WINDOWS, 1, OPTIONS)) * sizes
    q, bootstraps = (torch.tensor(each).float() for each in values)
    with torch.enable_grad():
        q.requires_grad_()
        ours, theirs = (f.loss(q, bootstraps, windows, 0.0) for f in (_compiled(plain), plain))
        error = torch.autograd.grad(ours.value - theirs.value, q)[0].abs().numpy()
    gradients_agree = (error * windows.valid.size <= 1e-4 * (1 + sizes)).all()
    return bool(gradients_agree) and _figures_agree(ours, theirs)


def _figures_agree(*losses: Loss) -> bool:
    ours, theirs = (loss.metrics | {"target_square": loss.target_square} for loss in losses)
    return ours.keys() == theirs.keys() and all(
        np.isclose(ours[name], theirs[name], rtol=1e-3, atol=1e-3, equal_nan=True) for name in ours
    )


def varied_windows(length: int, choices: Choices, rng: np.random.Generator) -> Windows:
    def flags(chance: float, rows: int = length) -> np.ndarray:
        # The first window runs unbroken, so that the longest traces are compared too.
        return rng.random((rows, WINDOWS)) < chance * (np.arange(WINDOWS) > 0)

    def among(values: list[float], rows: int = length + 1) -> np.ndarray:
        return rng.choice(np.array(values, np.float32), (rows, WINDOWS, OPTIONS))

    can_start = among([0, 1, 1]) > 0
    choices.grouped(can_start)[..., 0] |= ~choices.grouped(can_start).any(-1)
    states = States((), can_start, among([0, 0, 0.3, 1]), beta=among([0, 0.2, 0.6, 1]))
    terminated, has_step = flags(0.1), ~flags(0.1, length + 1)
    option_ended = flags(0.2) & ~terminated
    segment_end = option_ended | terminated | flags(0.1)
    segment = segment_end.cumsum(0) - segment_end
    steps = Steps(
        option=np.take_along_axis(rng.integers(OPTIONS, size=segment.shape), segment, 0),
        reward=rng.normal(size=segment.shape).astype(np.float32),
        terminated=terminated,
        option_ended=option_ended,
        segment_end=segment_end,
        ratio=among([0, 0.4, 1, 1, 2.5], length),
        action=choices.uniform(can_start[:-1], rng).astype(np.int16),
        action_probability=rng.uniform(0.1, 1, segment.shape).astype(np.float32),
    )
    return Windows(states, steps, has_step[:-1], terminated | ~has_step[1:] | ~has_step[:-1])
