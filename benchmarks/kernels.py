"""What each compiled piece gains over the plain code: python -m benchmarks.kernels"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.timings import assembled
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.codes import Codes
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.codes import FoldedCodes
from qbeta_torch.fast.network import CompiledQNetwork
from qbeta_torch.learning.objective import OptionObjective

ROUNDS, CALLS, ROWS = 7, 30, 576  # a default batch has 64 windows of 9 states


def show(name: str, plain: Callable[[], Any], fast: Callable[[], Any]) -> None:
    def seconds(work: Callable[[], Any]) -> float:
        started = time.process_time()
        for _ in range(CALLS):
            work()
        return time.process_time() - started

    fast()
    ratios = [seconds(plain) / seconds(fast) for _ in range(ROUNDS)]
    print(f"{name}: {statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})")


def both_ways(module: Callable[[Any], Tensor], inputs: Any) -> None:
    module(inputs).square().sum().backward()


def main() -> None:
    torch.set_num_threads(1)
    shape = ([Part("real", (4,))], Choices(13), [128, 128])
    networks = [kind(*shape, waves=64) for kind in (QNetwork, CompiledQNetwork)]
    for network in networks:
        torch.nn.init.normal_(network.head.weight)
    states = torch.randn(ROWS, 4)
    show("Layers, forward", *(partial(n.infer, [states.numpy()]) for n in networks))
    show("Layers, both ways", *(partial(both_ways, n, [states]) for n in networks))
    for rows in (1, 16):
        few, fast = [states[:rows].numpy()], networks[1]
        show(f"Small batch of {rows}", partial(QNetwork.infer, fast, few), partial(fast.infer, few))

    view = Part("codes", (147,), (11, 6, 4))
    codes = (torch.rand(ROWS, 49, 3) ** 4 * torch.tensor(view.sizes)).byte().flatten(1)
    encoders = [kind(view) for kind in (Codes, FoldedCodes)]
    show("Codes, forward", *(torch.no_grad()(partial(each, codes)) for each in encoders))
    show("Codes, both ways", *(partial(both_ways, each, codes) for each in encoders))

    with assembled(fresh_config({"device": "cpu"})) as (loop, _):
        while loop.steps < 20_000:
            loop.advance()
        windows, compiled = loop.sampler.sample(), loop.learner._objective
    q = torch.randn(*windows.states.can_start.shape).unsqueeze(2)
    forms = (OptionObjective(**vars(compiled)), compiled)
    show("Targets and loss", *(partial(form.loss, q, q, windows, 0.5) for form in forms))


if __name__ == "__main__":
    main()
