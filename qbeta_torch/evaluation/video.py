"""Episodes as GIFs, captioned with the running option and any text that the agent reads."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from textwrap import wrap
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.spaces import follow, leaves
from qbeta_torch.domains.text import TextBytes, as_text
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.episodes import Played, play
from qbeta_torch.files import replacing

MAX_FRAMES = 1001
MIN_SIDE, LINE_HEIGHT = 240, 18


def record_gif(actor: Actor, domain: Domain, path: Path, seed: int) -> None:
    texts = [
        path for path, space in leaves(domain.observation_space) if isinstance(space, TextBytes)
    ]

    def caption(moment: Played) -> str:
        lines = [as_text(follow(moment.observation, path)) for path in texts]
        if actor.policy.names_its_choices:
            lines.insert(0, actor.option_names[moment.option] if moment.option >= 0 else "")
        return "\n".join(" ".join(line.split()) for line in lines)

    with rendering(domain) as env:
        episode = islice(play(actor, env, seed), MAX_FRAMES)
        write_gif(env, (caption(each) for each in episode), path)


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
    drawn = [(_picture(env.render()), caption) for caption in captions]
    columns = drawn[0][0].width * 2 // 15
    wrapped = [
        [row for line in text.split("\n") for row in wrap(line, columns) or [""]]
        for _, text in drawn
    ]
    rows = max(map(len, wrapped)) if any(text for _, text in drawn) else 0
    frames = [
        _frame(each[0], lines, rows, font) for each, lines in zip(drawn, wrapped, strict=True)
    ]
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


def _picture(pixels: object) -> Image.Image:
    if not isinstance(pixels, np.ndarray):
        raise InputError("The environment cannot draw a video: render() returns no rgb_array.")
    if pixels.dtype.kind in "fb" and pixels.max() <= 1:
        pixels = pixels * 255.0
    picture = Image.fromarray(np.squeeze(pixels).clip(0, 255).astype(np.uint8)).convert("RGB")
    zoom = -(-MIN_SIDE // max(picture.size))
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)


def _frame(picture: Image.Image, lines: list[str], rows: int, font: Any) -> Image.Image:
    strip = rows and rows * LINE_HEIGHT + 4
    frame = Image.new("RGB", (picture.width, picture.height + strip), "#202028")
    frame.paste(picture)
    for row, line in enumerate(lines):
        ImageDraw.Draw(frame).text((6, picture.height + 3 + row * LINE_HEIGHT), line, "white", font)
    return frame.quantize(method=Image.Quantize.FASTOCTREE)
