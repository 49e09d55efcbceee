"""The choices at a state, and the target policy μ over them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.factored import FactoredActions, existing_levels

NO_OPTION = -1
DISCOVERED = -2  # runs in the place of an option, while the discovered one is still changing
GUIDED, LOGGED = -3, -4  # likewise for a guide, and for whatever acted in a logged episode
TINY = 1e-30


@dataclass(frozen=True)
class Choices:
    """One of `width` options or actions. A choice is its number.

    Values, probabilities and flags hold all that can be chosen along their last axis.
    """

    width: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one choice."""
        return ()

    def exists(self) -> np.ndarray:
        """Return [width] flags: what can be chosen where nothing is masked."""
        return np.ones(self.width, bool)

    def grouped(self, values: Any) -> Any:
        """Return an array or tensor whose last axis holds alternatives that exclude each other."""
        return values

    def policy(
        self, q: Tensor, allowed: Tensor, temperature: float = 0, greedy: bool = True
    ) -> Tensor:
        """Return μ: even over the best of the allowed choices or, if not greedy, over them all.

        With a temperature, a greedy μ is a softmax over the values, in units of their deviation.
        """
        gaps, chosen = self.grouped(self.gaps(q, allowed)), self.grouped(allowed.expand_as(q))
        if greedy and temperature:
            count = chosen.sum(-1, keepdim=True)
            centred = (gaps - gaps.where(chosen, 0).sum(-1, keepdim=True) / count).where(chosen, 0)
            deviation = (centred.square().sum(-1, keepdim=True) / count).sqrt()
            weights = (-gaps / (temperature * deviation + TINY)).exp().where(chosen, 0)
        else:
            weights = (chosen & (gaps == 0) if greedy else chosen).to(q.dtype)
        return (weights / weights.sum(-1, keepdim=True)).reshape(q.shape)

    def policy_on_arrays(
        self, q: np.ndarray, allowed: np.ndarray, temperature: float = 0, greedy: bool = True
    ) -> np.ndarray:
        return self.policy(torch.tensor(q), torch.tensor(allowed), temperature, greedy).numpy()

    def gaps_on_arrays(self, q: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        return self.gaps(torch.tensor(q), torch.tensor(allowed)).numpy()

    def draw(
        self,
        q: np.ndarray,
        allowed: np.ndarray,
        temperature: float,
        rng: np.random.Generator,
        noise: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw from μ, mixed by `noise` with an even choice. Return N choices and their chances."""
        mu = self.policy_on_arrays(q, allowed, temperature)
        even = self.grouped(allowed) / self.grouped(allowed).sum(-1, keepdims=True)
        chances = (1 - noise) * mu + noise * even.reshape(allowed.shape)
        # The largest chance over an exponential draw is a sample.
        choice = self.best(chances / (rng.standard_exponential(chances.shape) + TINY))
        return choice, self.picked(chances, choice).prod(1)

    def gaps(self, q: Tensor, allowed: Tensor) -> Tensor:
        """Return how far each value lies below the best of its allowed alternatives."""
        best = self.grouped(q.where(allowed, -torch.inf)).amax(-1, keepdim=True)
        return (best - self.grouped(q)).reshape(q.shape)

    def best(self, scores: np.ndarray) -> np.ndarray:
        """Return the choice with the highest score."""
        return self.grouped(scores).argmax(-1)

    def uniform(self, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw among the allowed choices."""
        return self.best(np.where(allowed, rng.random(allowed.shape), -1))

    def picked(self, values: np.ndarray, choice: np.ndarray) -> np.ndarray:
        """Return the entries of [N, width] values that N choices are made of, as [N, entries]."""
        return values[np.arange(len(choice)), choice][:, None]

    def flags(self, choice: np.ndarray) -> np.ndarray:
        """Return […, width] flags on those entries."""
        alternatives = np.arange(self.grouped(self.exists()).shape[-1])
        batch = choice.shape[: choice.ndim - len(self.shape)]
        return np.asarray(choice[..., None] == alternatives).reshape(*batch, self.width)

    def shares(self, choice: np.ndarray) -> np.ndarray:
        """Return […, width]: how much each entry counts in the value of a choice."""
        return self.flags(choice) * np.float32(1 / math.prod(self.shape))

    def expectation(self, q: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Return the mean value under a policy. A choice's `flags` are the policy that makes it."""
        return np.asarray(np.einsum("...w,...w->...", q, policy) / math.prod(self.shape))

    def chance(self, policy: np.ndarray, flags: np.ndarray) -> np.ndarray:
        """Return the probability that a policy makes the choice with these `flags`."""
        each = np.einsum("...w,...w->...", self.grouped(policy), self.grouped(flags))
        return np.asarray(each.prod(-1) if self.shape else each)


@dataclass(frozen=True)
class FactoredChoices(Choices):
    """One level in each of several dimensions. A choice is a vector of levels.

    The last axis holds each dimension's levels in turn, padded to the same number. A choice is
    worth the mean of its levels' values, as in DecQN (Seyde et al., 2023), so the best one is found
    dimension by dimension.
    """

    sizes: tuple[int, ...]  # how many levels each dimension has

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sizes),)

    def exists(self) -> np.ndarray:
        return existing_levels(self.sizes)

    def grouped(self, values: Any) -> Any:
        return values.reshape(*values.shape[:-1], len(self.sizes), max(self.sizes))

    def picked(self, values: np.ndarray, choice: np.ndarray) -> np.ndarray:
        columns = choice + np.arange(0, self.width, max(self.sizes))
        return values[np.arange(len(choice))[:, None], columns]


def action_choices(actions: Actions) -> Choices:
    """Return the choices with a value each, which for exact actions are their levels."""
    if isinstance(actions, FactoredActions | ExactActions):
        return FactoredChoices(len(actions.sizes) * max(actions.sizes), actions.sizes)
    return Choices(actions.count)


def status(running: np.ndarray) -> np.ndarray:
    """Return one number for each choice: one of the markers above, or else at least 0."""
    return running if running.ndim == 1 else running[:, 0]
