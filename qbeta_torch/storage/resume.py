"""Which settings a resumed run goes on with."""

from collections.abc import Sequence

from qbeta_torch.config import code
from qbeta_torch.config.defaults import changed_config
from qbeta_torch.config.interpolation import with_secrets
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import HEADER, Settings, flattened, from_file
from qbeta_torch.errors import InputError, brief
from qbeta_torch.files import read_text
from qbeta_torch.storage.folder import UNRECORDED, RunFolder
from qbeta_torch.storage.migrations import lift_settings

NOT_STARTED = {"run_dir": None, "resume": False, "trust": False}
# Changing these leaves the experiment as it is.
OF_THE_MACHINE = ("device", "threads", "domain.overlap", "domain.processes")
FREE_KEYS = (*OF_THE_MACHINE, "checkpoint_every", "progress", "keep_replay", "stop_at")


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
    return validated(Config, lift_settings(from_file(str(folder.config))) | NOT_STARTED)


def continued_config(saved: Config, given: Settings, earlier_lengths: Sequence[int]) -> Config:
    """Apply `given`, and refuse any change to the experiment.

    A requeued job repeats its first command even after the run was extended, so the `steps` of
    `earlier_lengths` stand for the current one.
    """
    base = saved.model_dump()
    if (name := given.get("domain", {}).get("name", saved.domain.name)) != saved.domain.name:
        raise InputError(_refusal([f"domain={brief(name)} (the run has {saved.domain.name})"]))
    if saved.agent is None:  # a label that the run lacks is no change to it
        given = {key: value for key, value in given.items() if key != "agent"}
    config = changed_config(base, given)
    if config.steps in earlier_lengths:
        config = config.model_copy(update={"steps": saved.steps})
    old, new = dict(flattened(base)), dict(flattened(config.model_dump()))
    free = {*FREE_KEYS, *UNRECORDED} | ({"steps"} if config.steps > saved.steps else set())
    if changes := [
        f"{key}={brief(new.get(key))} (the run has {brief(old[key]) if key in old else 'none'})"
        for key in new | old
        if key not in free
        and (key in new or old[key] != {})
        and old.get(key, ...) != new.get(key, ...)
        and old.get(key, ...) != with_secrets(new.get(key, ...))  # a variable may give the same
    ]:
        raise InputError(_refusal(changes))
    return config


def trusted_arguments(config: Config, given: Settings) -> list[str]:
    """Code that the command itself names is the user's choice, not the stored config's."""
    if config.trust:
        return list(code.ALL_CODE)
    keys = dict(flattened(given))
    named = [name for name, key in code.ALL_CODE.items() if {key, f"{key}._target_"} & keys.keys()]
    # The stored arguments of a named function could name more code, or a variable.
    unnamed = [
        key
        for key, value in flattened(config.model_dump())
        if key not in keys
        and any(mark in f"{key}{value}" for mark in ("_target_", "_class_", "${"))
    ]
    trusted = [
        name
        for name in (*named, "kwargs")
        if not any(key.startswith(code.ALL_CODE[name]) for key in unnamed)
    ]
    return [*trusted, "env"] if config.domain.id and "domain.id" in keys else trusted


def _refusal(changes: list[str]) -> str:
    return (
        f"Resuming cannot change the experiment: {', '.join(changes)}.\n"
        f"It takes a larger steps, and {', '.join(FREE_KEYS)}. Anything else needs a new run_dir."
    )
