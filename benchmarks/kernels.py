"""What each compiled piece gains over the plain code: python -m benchmarks.kernels

With --rivals, the kernels are also set against bfloat16 and torch.compile, which needs a compiler.
"""

import argparse
import copy
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.memory import VisitMemory
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.text import as_bytes, words_of
from qbeta_torch.fast.landmarks import CompiledLandmarks
from qbeta_torch.fast.memory import CompiledVisitMemory
from qbeta_torch.fast.network import CompiledQNetwork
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


def rivals(width: int) -> None:
    """The passes of one update, as a learner makes them. Above 1, the kernels are faster."""
    shape = ([Part("real", (width,))], Choices(5), [width, width])
    plain, fast = QNetwork(*shape), CompiledQNetwork(*shape)
    states, gradient = torch.randn(ROWS, width), np.ones((ROWS, 1, 5), np.float32)

    def by_kernels() -> None:
        fast.on_arrays(states.numpy()).backward(gradient, True, False)

    halved = copy.deepcopy(plain).bfloat16().values
    show(f"Width {width}, bfloat16", partial(both_ways, halved, states.bfloat16()), by_kernels)
    started, compiled = time.perf_counter(), partial(both_ways, torch.compile(plain.values), states)
    compiled()
    waited = time.perf_counter() - started
    show(f"Width {width}, torch.compile after {waited:.0f} s", compiled, by_kernels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", action="store_true")
    with_rivals = parser.parse_args().rivals
    torch.set_num_threads(1)
    shape = ([Part("real", (4,))], Choices(13), [128, 128])
    networks = [kind(*shape, waves=64) for kind in (QNetwork, CompiledQNetwork)]
    for network in networks:
        torch.nn.init.normal_(network.head.weight)
    states = torch.randn(ROWS, 4)
    show("Layers, forward", *(partial(n.infer, [states.numpy()]) for n in networks))
    show("Layers, both ways", *(partial(both_ways, n, [states]) for n in networks))
    for rows in (1, 16):
        few = [states[:rows].numpy()]
        show(f"Small batch of {rows}", *(partial(n.infer, few) for n in networks))

    view = Part("codes", (147,), (11, 6, 4))
    codes = (torch.rand(ROWS, 49, 3) ** 4 * torch.tensor(view.sizes)).byte().flatten(1)
    planes = (torch.rand(ROWS, 4, 10, 10) < 0.04).byte()
    mission = torch.tensor(words_of(as_bytes(["go to the red ball"] * ROWS)))
    for name, parts, inputs in (
        ("Learned Fourier features", shape[0], [states]),
        ("Codes", [view], [codes]),
        ("Marks", [Part("planes", (4, 10, 10), shaded=False, marks=True)], [planes]),
        ("Codes with text", [view, Part("text", (64,))], [codes, mission]),
    ):
        pair = [
            kind(parts, Choices(4), [8], waves=64, learn_frequencies=True)
            for kind in (QNetwork, CompiledQNetwork)
        ]
        show(f"{name}, both ways", *(partial(both_ways, n.encode, inputs) for n in pair))

    values, allowed = torch.randn(ROWS, 13), torch.ones(ROWS, 13, dtype=torch.bool)
    choices, given = [network.choices for network in networks], (values.numpy(), allowed.numpy())
    show("Soft μ", *(partial(each.policy_on_arrays, *given, 0.3) for each in choices))
    show("Gaps", *(partial(each.gaps_on_arrays, *given) for each in choices))
    drawn = (values[:64].numpy(), allowed[:64].numpy(), 0.3, np.random.default_rng(0))
    show("Draws from μ", *(partial(each.draw, *drawn) for each in choices))
    memories = [kind([view], 7, 480) for kind in (VisitMemory, CompiledVisitMemory)]
    seen = ([codes[:128]], torch.zeros(128, dtype=torch.int64))
    show("Memory of visits", *(partial(each.recall, *seen, each.blank(128)) for each in memories))
    balls, actions = torch.rand(512, 4).numpy(), torch.randint(5, (512,)).numpy()
    points = torch.rand(13, 2).numpy()
    landmarks = Landmarks(points), CompiledLandmarks(points)
    show("Landmarks in range", *(partial(each.status, balls, None) for each in landmarks))
    show("Landmarks' ρ", *(partial(each.chances, balls, None, actions) for each in landmarks))
    for width in (64, 128) if with_rivals else ():
        rivals(width)


if __name__ == "__main__":
    main()
