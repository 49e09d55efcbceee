"""Episodes as GIFs, captioned with the running option."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.interface import Domain
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.episodes import play
from qbeta_torch.files import replacing

MAX_FRAMES = 1001
MIN_SIDE, CAPTION_HEIGHT = 240, 22


def record_gif(actor: Actor, domain: Domain, path: Path, seed: int) -> None:
    names = actor.option_names
    with rendering(domain) as env:
        episode = islice(play(actor, env, seed), MAX_FRAMES)
        write_gif(env, (names[each.option] if each.option >= 0 else "" for each in episode), path)


@contextmanager
def rendering(domain: Domain) -> Iterator[gym.Env[Any, Any]]:
    try:
        with closing(domain.single(render=True)) as env:
            yield env
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f"The environment cannot draw a video: {error}") from None


def write_gif(env: gym.Env[Any, Any], captions: Iterable[str], path: Path) -> None:
    """Draw a frame for each caption. Asking for the next caption steps the environment."""
    font = ImageFont.load_default(14)
    frames = [_frame(env.render(), caption, font) for caption in captions]
    milliseconds = max(20, int(1000 / (env.metadata.get("render_fps") or 20)))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write video={path}: {error.strerror}.") from None
    durations = [milliseconds] * (len(frames) - 1) + [1000]
    with replacing(path) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )


def _frame(pixels: object, caption: str, font: Any) -> Image.Image:
    if not isinstance(pixels, np.ndarray):
        raise InputError("The environment cannot draw a video: render() returns no rgb_array.")
    if pixels.dtype.kind in "fb" and pixels.max() <= 1:
        pixels = pixels * 255.0
    picture = Image.fromarray(np.squeeze(pixels).clip(0, 255).astype(np.uint8)).convert("RGB")
    zoom = -(-MIN_SIDE // max(picture.size))
    width, height = picture.width * zoom, picture.height * zoom
    frame = Image.new("RGB", (width, height + CAPTION_HEIGHT), "#202028")
    frame.paste(picture.resize((width, height), Image.Resampling.NEAREST))
    ImageDraw.Draw(frame).text((6, height + 3), " ".join(caption.split())[:80], "white", font)
    return frame.quantize(method=Image.Quantize.FASTOCTREE)
