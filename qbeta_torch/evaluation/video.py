"""An episode as a GIF."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.base import Domain
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.episodes import play
from qbeta_torch.files import replacing

MAX_FRAMES = 1001


def record_gif(actor: Actor, domain: Domain, path: Path, seed: int) -> None:
    try:
        with closing(domain.single(render=True)) as env:
            frames = [_frame(env.render()) for _ in islice(play(actor, env, seed), MAX_FRAMES)]
            milliseconds = max(20, 1000 // env.metadata.get("render_fps", 20))
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f"The environment cannot draw a video: {error}") from None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write video={path}: {error.strerror}.") from None
    durations = [milliseconds] * (len(frames) - 1) + [1000]
    with replacing(path) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )


def _frame(pixels: object) -> Image.Image:
    if not isinstance(pixels, np.ndarray):
        raise InputError("The environment cannot draw a video: render() returns no rgb_array.")
    return (
        Image.fromarray(pixels.astype(np.uint8))
        .convert("RGB")
        .quantize(method=Image.Quantize.FASTOCTREE)
    )
