"""One step of acting, as a torch module that can be traced."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import TINY
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.parts import Leaf
from qbeta_torch.domains.text import BASE, MAX_BYTES, MAX_WORDS, MODULUS

State = dict[str, Tensor]


class ActingGraph(nn.Module):
    """From the observation's leaves, any masks and any state, to the action's and the next state.

    An episode starts with a state of zeros. `stops` is each option's β.
    """

    def __init__(self, actor: Actor, stops: np.ndarray, takes_masks: bool) -> None:
        super().__init__()
        self.network, self._policy, self._head = actor.policy.network, actor.policy, actor.head
        self.leaves = list(actor.policy.describe.layout.leaves.values())
        self.takes_masks = takes_masks
        self._stops = None if (stops == 1).all() else torch.tensor(stops).float()
        self._temperature = actor.policy.temperature.at(1.0)

    def blank(self, size: int) -> State:
        state = {k: v for memory in self._policy.memories for k, v in memory.blank(size).items()}
        if state:
            state["last_action"] = torch.from_numpy(self._policy.actions.empty(size))
        if self._stops is not None:
            state["option"] = torch.zeros(size, dtype=torch.int64)  # its number plus 1
        return state

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        policy, count = self._policy, len(self.leaves)
        parts = [_stored(leaf, array) for leaf, array in zip(self.leaves, inputs, strict=False)]
        carried = inputs[count + self.takes_masks :]
        state = {name: each.clone() for name, each in zip(self.blank(1), carried, strict=True)}
        recalled = [memory.recall(parts, state["last_action"], state) for memory in policy.memories]
        masks = _playable(policy.actions.finite, inputs[count]) if self.takes_masks else None
        act = self._exact if isinstance(policy, ExactPolicy) else self._by_values
        chosen, rows = act([*parts, *recalled], masks, state)
        if policy.memories:
            state["last_action"] = chosen
        columns = policy.actions.columns
        pieces = zip(columns.pieces(rows), columns.leaves.values(), strict=True)
        actions = [
            piece.to(torch.from_numpy(np.zeros(0, leaf.dtype)).dtype) for piece, leaf in pieces
        ]
        return *actions, *state.values()

    def _by_values(
        self, parts: list[Tensor], masks: Tensor | None, state: State
    ) -> tuple[Tensor, Tensor]:
        """Return the actions in the package's form, and as rows of `Columns`."""
        choices, outputs = self._policy.choices, self.network(parts)[:, self._head]
        allowed = torch.from_numpy(choices.exists()) if masks is None else masks
        if self._temperature:  # as in `Choices.draw`
            outputs = choices.policy(outputs, allowed, self._temperature)
            outputs = outputs / (TINY - torch.rand_like(outputs).log())
        chosen = choices.grouped(outputs.where(allowed, -torch.inf)).argmax(-1)
        if self._stops is not None:
            running = (state["option"] - 1).clamp(min=0)
            goes_on = allowed.expand_as(outputs).gather(1, running[:, None])[:, 0]
            goes_on &= (state["option"] > 0) & (
                torch.rand_like(outputs[:, 0]) >= self._stops[running]
            )
            chosen = running.where(goes_on, chosen)
            state["option"] = chosen + 1
        return chosen, _rows(self._policy.actions, chosen)

    def _exact(
        self, parts: list[Tensor], masks: Tensor | None, state: State
    ) -> tuple[Tensor, Tensor]:
        """`ExactPolicy.follow`."""
        network, actions = self.network, self._policy.actions
        assert isinstance(network, ActorCritic)
        assert isinstance(actions, ExactActions)
        features, columns = network.features(parts), actions.columns
        amounts = network.logits(features).tanh()
        rows = torch.tensor(actions.centre) + torch.tensor(actions.radius) * amounts.double()
        if actions.width:
            allowed = torch.from_numpy(actions.exists) if masks is None else masks
            scores = network.critic.q(features, amounts).where(allowed, -torch.inf)
            listed = _rows(actions.finite, network.choices.grouped(scores).argmax(-1))
            order = np.argsort([*actions.real, *actions.listed])
            rows = torch.cat([rows, listed + torch.tensor(columns.low[actions.listed])], 1)[
                :, order
            ]
        rows = rows.round().where(torch.tensor(columns.whole), rows)
        rows = rows.maximum(torch.tensor(columns.low)).minimum(torch.tensor(columns.high))
        return rows, rows


def _playable(actions: Actions, flags: Tensor) -> Tensor:
    """`Actions.mask` and `playable`, from flags without padding."""
    exists = torch.from_numpy(actions.exists)
    masks = flags[:, (exists.cumsum(0) - 1)] & exists
    if not isinstance(actions, FactoredActions):
        return masks | ~masks.any(1, keepdim=True)
    by_axis = masks.unflatten(1, actions.values.shape)
    return (by_axis | ~by_axis.any(2, keepdim=True)).flatten(1) & exists


def _rows(actions: Actions, chosen: Tensor) -> Tensor:
    if isinstance(actions, FactoredActions):
        firsts = torch.arange(0, actions.width, actions.values.shape[1])
        return torch.tensor(actions.values).flatten()[chosen + firsts]
    return torch.tensor(actions.table)[chosen]


def _stored(leaf: Leaf, array: Tensor) -> Tensor:
    """`Leaf.stored`, without its checks."""
    part = leaf.part
    if part.kind == "text":
        return _words(array.long())
    if leaf.offset is not None:
        array = array.double() - torch.from_numpy(leaf.offset)
    if leaf.grid_width:
        array = torch.stack([array // leaf.grid_width, array % leaf.grid_width], 1)
    elif leaf.channels_last:
        array = array.float().movedim(-1, -3)
    elif part.sizes:
        return array.reshape(-1, *part.shape).long() - torch.as_tensor(leaf.lowest)
    return array.float().reshape(-1, *part.shape)


def _words(data: Tensor) -> Tensor:
    """`words_of`, for bytes that are valid UTF-8."""

    def within(low: int | str, high: int | str) -> Tensor:
        first, last = (ord(end) if isinstance(end, str) else end for end in (low, high))
        return (data >= first) & (data <= last)

    def earlier(flags: Tensor, by: int) -> Tensor:
        return nn.functional.pad(flags[:, :-by].long(), (by, 0)) > 0

    simple, pair = within("0", "9") | within("A", "Z") | within("a", "z"), within(0xC0, 0xDF)
    letter, counted = simple | pair, within("!", "~") | (data >= 0x80)
    continues = within(0x80, 0xBF) | (letter & (earlier(simple, 1) | earlier(pair, 2)))
    starts, places = counted & ~continues, torch.arange(MAX_BYTES)
    word = starts.long().cumsum(1).clamp(max=MAX_WORDS + 1)  # from 1
    zeros = torch.zeros_like(data[:, : MAX_WORDS + 2])
    offsets = places - zeros.scatter_add(1, word, places * starts).gather(1, word)
    powers = torch.tensor([pow(BASE, index + 1, MODULUS) for index in range(MAX_BYTES)])
    sums = zeros.scatter_add(1, word, data * counted * powers[offsets.clamp(min=0)])
    return sums[:, 1:-1] % MODULUS
