"""Which settings a resumed run goes on with."""

from collections.abc import Sequence

from qbeta_torch.config import code
from qbeta_torch.config.defaults import changed_config
from qbeta_torch.config.exact_values import untagged
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import HEADER, Settings, flattened, from_file, plain
from qbeta_torch.errors import InputError, brief
from qbeta_torch.files import read_text
from qbeta_torch.storage.folder import UNRECORDED, RunFolder

# Changing these leaves the experiment as it is.
FREE_KEYS = (
    "device",
    "threads",
    "checkpoint_every",
    "progress",
    "domain.processes",
    "keep_replay",
    "stop_at",
)


def recorded_config(folder: RunFolder) -> Config:
    """The settings of a run that stopped before its first checkpoint."""
    text = read_text(folder.config, "a run's config.yaml")
    if not text.startswith(HEADER) or folder.summary.exists():
        raise InputError(
            f"Cannot resume {folder.path}: it has no checkpoints/last.pt, and starting afresh "
            "would overwrite its files. Choose another run_dir."
        )
    return stored_config(folder)


def stored_config(folder: RunFolder) -> Config:
    started = {"run_dir": None, "resume": False, "trust": False}
    return validated(Config, from_file(str(folder.config)) | started)


def continued_config(saved: Config, given: Settings, earlier_lengths: Sequence[int]) -> Config:
    """Apply `given`, and refuse any change to the experiment.

    A requeued job repeats its first command even after the run was extended, so the `steps` of
    `earlier_lengths` stand for the current one.
    """
    base = saved.model_dump()
    if (name := given.get("domain", {}).get("name", saved.domain.name)) != saved.domain.name:
        raise InputError(_refusal([f"domain={brief(name)} (the run has {saved.domain.name})"]))
    if saved.agent is None:  # from before the key, and the run's own settings say all that it would
        given = {key: value for key, value in given.items() if key != "agent"}
    config = changed_config(base, given)
    if config.steps in earlier_lengths:
        config = config.model_copy(update={"steps": saved.steps})
    # A run from before tuples were kept as tuples has lists in their place, and goes on with those.
    if plain(untagged(config.domain.kwargs)) == saved.domain.kwargs:
        domain = config.domain.model_copy(update={"kwargs": saved.domain.kwargs})
        config = config.model_copy(update={"domain": domain})
    old, new = dict(flattened(base)), dict(flattened(config.model_dump()))
    free = {*FREE_KEYS, *UNRECORDED} | ({"steps"} if config.steps > saved.steps else set())
    if changes := [
        f"{key}={brief(new.get(key))} (the run has {brief(old[key]) if key in old else 'none'})"
        for key in new | old
        if key not in free
        and (key in new or old[key] != {})
        and old.get(key, ...) != new.get(key, ...)
    ]:
        raise InputError(_refusal(changes))
    return config


def trusted_arguments(config: Config, given: Settings) -> list[str]:
    """Code that the command itself names is the user's choice, not the stored config's."""
    if config.trust:
        return list(code.ALL_CODE)
    keys = dict(flattened(given))
    named = [name for name, key in code.ALL_CODE.items() if {key, f"{key}._target_"} & keys.keys()]
    # The stored arguments of a named function could name more code.
    stored = dict(flattened(config.model_dump()))
    unnamed = [
        key for key, value in stored.items() if key not in keys and "_target_" in f"{key}{value}"
    ]
    named = [
        name for name in named if not any(key.startswith(code.ALL_CODE[name]) for key in unnamed)
    ]
    return [*named, "env"] if config.domain.id and "domain.id" in keys else named


def _refusal(changes: list[str]) -> str:
    return (
        f"Resuming cannot change the experiment: {', '.join(changes)}.\n"
        f"It takes a larger steps, and {', '.join(FREE_KEYS)}. Anything else needs a new run_dir."
    )
