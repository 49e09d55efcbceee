"""A report averages only what belongs together."""

import csv

import pytest
from helpers import countdown, tiny_run

import qbeta_torch
from qbeta_torch.reports.intervals import over_seeds


def paying(amount, seed):
    return lambda: countdown(pay=lambda *_: amount + 0 * seed)()


def test_code_that_has_one_name_is_told_apart_by_what_it_does():
    for seed, amount in enumerate([1, 5, 1]):
        tiny_run(env=paying(amount, seed), seed=seed, steps=8, run_dir=f"runs/{seed}\r=1")
    groups = qbeta_torch.report("runs").groups
    assert sorted((group["return"], group["seeds"]) for group in groups) == [(4, 2), (20, 1)]
    with open("runs/report/runs.csv", newline="") as file:
        assert [row["run"] for row in csv.DictReader(file)] == ["0\r=1", "1\r=1", "2\r=1"]


def test_few_seeds_get_students_interval():
    assert over_seeds([1, 2, 3]) == pytest.approx((2, 2 - 2.484, 2 + 2.484), abs=1e-3)
