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
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.text import as_bytes, words_of
from qbeta_torch.fast.codes import FoldedCodes
from qbeta_torch.fast.landmarks import CompiledLandmarks
from qbeta_torch.fast.network import CompiledQNetwork
from qbeta_torch.learning.objective import OptionObjective
from qbeta_torch.options.landmarks import Landmarks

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

    planes = (torch.rand(ROWS, 4, 10, 10) < 0.04).byte()
    mission = torch.tensor(words_of(as_bytes(["go to the red ball"] * ROWS)))
    for name, parts, inputs in (
        ("Planes", [Part("planes", (4, 10, 10), shaded=False)], [planes]),
        ("Codes with text", [view, Part("text", (64,))], [codes, mission]),
    ):
        pair = [kind(parts, Choices(4), [8]) for kind in (QNetwork, CompiledQNetwork)]
        pair[0].encoders[0] = pair[1 if len(parts) > 1 else 0].encoders[0]  # the text's gain alone
        show(f"{name}, both ways", *(partial(both_ways, n.encode, inputs) for n in pair))

    values, allowed = torch.randn(ROWS, 13), torch.ones(ROWS, 13, dtype=torch.bool)
    show(
        "Soft μ",
        *(partial(n.policy, values, allowed, 0.3) for n in (shape[1], networks[1].choices)),
    )
    show("Gaps", *(partial(n.gaps, values, allowed) for n in (shape[1], networks[1].choices)))
    balls, actions = torch.rand(512, 4).numpy(), torch.randint(5, (512,)).numpy()
    points = torch.rand(13, 2).numpy()
    landmarks = Landmarks(points), CompiledLandmarks(points)
    show("Landmarks in range", *(partial(each.status, balls, None) for each in landmarks))
    show("Landmarks' ρ", *(partial(each.chances, balls, None, actions) for each in landmarks))

    with assembled("device=cpu") as (loop, _):
        while loop.steps < 20_000:
            loop.advance()
        windows, compiled = loop.sampler.sample(), loop.learner._objective
    q = torch.randn(*windows.states.can_start.shape).unsqueeze(2)
    forms = (OptionObjective(**vars(compiled)), compiled)
    show("Targets and loss", *(partial(form.loss, q, q, windows, 0.5) for form in forms))


if __name__ == "__main__":
    main()
