"""`qbeta study`: runs what is missing of a study, and writes its figures and tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qbeta_torch.config.composer import Composer
from qbeta_torch.config.hydra_settings import whole_config
from qbeta_torch.config.schema import StudyCommand
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.reports.tables import Row, markdown_table, write_csv, write_text
from qbeta_torch.studies import chain, cliffwalk, pinball
from qbeta_torch.studies.grid import Grid
from qbeta_torch.studies.learned_options import LearnedOptionsStudy
from qbeta_torch.studies.plan import NETWORK
from qbeta_torch.studies.transfer import Transfer
from qbeta_torch.studies.verdicts import Finding, by_claim, verdict_table
from qbeta_torch.sweeps.jobs import launch

GRIDS = {"chain": chain, "cliffwalk": cliffwalk, "pinball": pinball}
BY_SEED: dict[str, Any] = {"transfer": Transfer, "learned_options": LearnedOptionsStudy}
KEY = (
    "Each entry: the verdict (comparisons clearly for–clearly against, of those made), and the "
    "mean effect with its 95% bootstrap interval. contrasts.csv has each comparison."
)
QUICK = "This is the quick form. Its runs are too few and too short for the verdicts to be cited."


@dataclass(frozen=True)
class Study:
    """A finished study."""

    directory: Path
    figures: list[Path]
    verdicts: dict[int, str]  # by claim, for the paper's own learner
    findings: list[dict[str, Any]]  # as in verdicts.csv
    text: str  # what the command prints


def run_study(command: StudyCommand, overrides: Sequence[str]) -> Study:
    default = f"runs/study-{command.name}{'-quick' * command.quick}"
    folder = Path(command.run_dir or default).expanduser()
    if not any(word.startswith("hydra/launcher=") for word in overrides):
        overrides = ["hydra/launcher=joblib", *overrides]
    composed = Composer().compose(overrides)
    with _locked(folder):
        batches = (folder / "batches").resolve()
        study: Grid | Transfer | LearnedOptionsStudy
        if command.name in GRIDS:
            study = Grid(GRIDS[command.name], batches, command.quick, command.network)
        else:
            study = BY_SEED[command.name](batches, command.quick)
        jobs, of_all = study.missing_jobs(), f"of {study.size} {study.unit}"
        if command.progress:
            print(f"{len(jobs)} {of_all} to run, in {folder}", flush=True)
        with whole_config(composed) as whole:
            failed = launch(jobs, folder, whole, command.progress)
        if failed:
            raise RunError(
                f"{len(failed)} {of_all} did not finish: {'; '.join(failed)}. The rest are kept, "
                "and the same command runs only these."
            )
        write_csv(folder / "curves.csv", study.rows())
        return _write(command, folder, study.findings(), study.draw(folder))


def _write(
    command: StudyCommand, folder: Path, findings: list[Finding], figures: list[Path]
) -> Study:
    rows = [finding.row() for finding in findings]
    write_csv(folder / "verdicts.csv", rows)
    write_csv(folder / "contrasts.csv", [row for each in findings for row in each.contrast_rows()])

    verdicts, network = (
        by_claim([row for row in rows if row["where"].startswith(NETWORK) == wanted])
        for wanted in (False, True)
    )
    headline = " ".join(
        f"Claim {claim}: {verdict}{f' (network: {network[claim]})' if claim in network else ''}."
        for claim, verdict in verdicts.items()
    )
    on_a_clock = [row for row in rows if row["clock"]]
    groups = (on_a_clock, [row for row in rows if not row["clock"]])
    tables = [verdict_table(group) for group in groups if group]
    notes = [KEY, *[QUICK] * command.quick]
    page = [f"# The {command.name} study", headline, *notes, *map(markdown_table, tables)]
    page += [f"![{path.stem}]({path.name})" for path in figures]
    write_text(folder / "verdicts.md", "\n\n".join(page) + "\n")
    text = "\n\n".join([*map(_for_a_terminal, tables), *notes, headline])
    return Study(folder, figures, verdicts, rows, text)


def _for_a_terminal(table: list[Row]) -> str:
    lines = []
    for row in table:
        claim, statement, effect, where, *_ = row.values()
        lines.append(f"[{claim}] {statement} ({where}; {effect})")
        lines += [f"    {heading:<14}{entry}" for heading, entry in list(row.items())[4:]]
    return "\n".join(lines)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        (folder / "batches").mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is working in {folder}. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(f"Cannot use run_dir={folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
