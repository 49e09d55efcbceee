"""From per-seed comparisons to verdicts, by one rule for all claims."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbeta_torch.reports.intervals import Interval, over_seeds
from qbeta_torch.reports.tables import Row
from qbeta_torch.studies.plan import CLOCKS, LONG, Condition
from qbeta_torch.studies.results import Results, Score, over_the_run

HOLDS, PARTLY, DOES_NOT, NOT_TESTABLE = "holds", "partly", "does not", "not testable"
UNCLEAR = "unclear"  # too few seeds, or too small an effect, to tell
POSITIVE = (0.0, math.inf)


class Contrast(NamedTuple):
    """A quantity that the claim puts within bounds, such as a difference between two conditions."""

    name: str
    values: np.ndarray | None  # by seed; None where it cannot be tested
    bounds: tuple[float, float] = POSITIVE
    strict: bool = False  # every value must be within them, not just the mean

    def outcome(self) -> str:
        if self.values is None:
            return NOT_TESTABLE
        lowest, highest = self.bounds
        if self.strict:
            return (
                "for" if ((lowest <= self.values) & (self.values <= highest)).all() else "against"
            )
        _, low, high = over_seeds(self.values)
        if lowest < low and high < highest:
            return "for"
        return "against" if high < lowest or highest < low else "unclear"


@dataclass(frozen=True)
class Finding:
    """A statement's verdict, with its evidence."""

    claim: int | None  # None for a control, which counts toward no claim
    statement: str
    effect: str  # what the contrasts measure
    where: str
    clock: str
    contrasts: list[Contrast]

    def verdict(self) -> str:
        outcomes = [each.outcome() for each in self.contrasts if each.values is not None]
        if not outcomes:
            return NOT_TESTABLE
        if set(outcomes) == {"for"}:
            return HOLDS
        if set(outcomes) == {UNCLEAR}:
            return UNCLEAR
        return PARTLY if outcomes.count("for") > outcomes.count("against") else DOES_NOT

    def row(self) -> Row:
        outcomes = [contrast.outcome() for contrast in self.contrasts]
        counts = {name: outcomes.count(name) for name in ("for", "unclear", "against")}
        tested = [contrast.values for contrast in self.contrasts if contrast.values is not None]
        size = _numbers(np.mean(tested, 0) if tested else None)
        untested = {"untested": outcomes.count(NOT_TESTABLE)}
        return self._about() | {"verdict": self.verdict()} | size | counts | untested

    def contrast_rows(self) -> list[Row]:
        return [
            self._about()
            | {"contrast": each.name, "outcome": each.outcome()}
            | _numbers(each.values)
            for each in self.contrasts
        ]

    def _about(self) -> Row:
        return {
            key: getattr(self, key) for key in ("claim", "statement", "effect", "where", "clock")
        }


def by_claim(rows: Sequence[Row]) -> dict[int, str]:
    """A claim holds if all its testable findings do, and partly if any has support."""
    verdicts = {}
    for claim in sorted({row["claim"] for row in rows} - {None}):
        tested = {row["verdict"] for row in rows if row["claim"] == claim} - {NOT_TESTABLE}
        if tested & {HOLDS, PARTLY}:
            verdicts[claim] = HOLDS if tested == {HOLDS} else PARTLY
        else:
            verdicts[claim] = (
                DOES_NOT if DOES_NOT in tested else UNCLEAR if tested else NOT_TESTABLE
            )
    return verdicts


class Comparison(NamedTuple):
    """A contrast still to be measured: `combine` of the conditions' scores."""

    name: str
    conditions: list[Condition]
    combine: Callable[..., np.ndarray] = np.subtract
    bounds: tuple[float, float] = POSITIVE
    testable: bool = True


@dataclass(frozen=True)
class Statement:
    """Something that a study's results can bear out or contradict."""

    claim: int
    text: str
    effect: str
    comparisons: list[Comparison]
    score: Score = over_the_run
    clocks: Sequence[str] = CLOCKS

    def findings(self, results: Results, where: str) -> list[Finding]:
        """None if the conditions were not in the plan, as where the network's grid is cut."""
        planned = [
            c
            for c in self.comparisons
            if all(condition in results.outcomes for condition in c.conditions)
        ]
        return [
            Finding(
                self.claim,
                self.text,
                self.effect,
                where,
                clock,
                [self._contrast(results, comparison, clock) for comparison in planned],
            )
            for clock in self.clocks
            if planned
        ]

    def _contrast(self, results: Results, comparison: Comparison, clock: str) -> Contrast:
        curves = results.curves(comparison.conditions, clock, self.score)
        values = (
            comparison.combine(*map(self.score, curves)) if curves and comparison.testable else None
        )
        return Contrast(comparison.name, values, comparison.bounds)


def verdict_table(rows: Sequence[Row]) -> list[Row]:
    """Findings' rows for reading, with a column for each clock."""
    table: dict[tuple[str, str], Row] = {}
    for row in rows:
        about = {"Claim": row["claim"] or "control", "Statement": row["statement"]}
        about |= {"Effect": row["effect"], "Where": row["where"]}
        line = table.setdefault((row["statement"], row["where"]), about)
        text = row["verdict"]
        if text != NOT_TESTABLE:
            size = Interval(row["mean"], row["low"], row["high"]).text(2)
            tested = row["for"] + row["unclear"] + row["against"]
            untested = f", {row['untested']} untested" if row["untested"] else ""
            text += f" ({row['for']}–{row['against']} of {tested}{untested}): {size}"
        line[{"": "Verdict", LONG: "By steps"}.get(row["clock"], f"By {row['clock']}")] = text
    return sorted(table.values(), key=lambda line: str(line["Claim"]))


def _numbers(values: np.ndarray | None) -> Row:
    numbers = [math.nan] * 3 if values is None else map(float, over_seeds(values))
    return dict(zip(("mean", "low", "high"), numbers, strict=True))
