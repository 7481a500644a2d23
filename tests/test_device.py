"""`python -m experiments device`, in small and on a CPU."""

import functools
import json
import math
import os
import time

import numpy as np
import pytest
from helpers import ROOT, python

import jaxeda
from experiments.device import checks, command, pool


def test_the_checks_tell_rounding_from_other_answers():
    values = np.random.default_rng(0).lognormal(size=(2, 128))
    same, floor = np.stack([values[0], values[0] * (1 + 1e-6)]), 1e-6
    assert checks.faults(same, values, floor) == []
    assert "of the short runs agree" in checks.faults(values, values, floor)[0]
    assert "the long runs differ" in checks.faults(same, values * [[1], [5]], floor)[0]
    assert checks.faults(same, values * np.array([[1], [np.nan]]), floor)


@pytest.mark.long
def test_a_task_that_fails_does_not_stop_the_rest():
    works = (
        functools.partial(os._exit, 1),
        functools.partial(int, "x"),
        functools.partial(dict, a=1),
    )
    tasks, outcomes = [pool.Task("part", "row", str(i), work) for i, work in enumerate(works)], []
    pool.run_all(tasks, pool.Limits(1, 60, math.inf), lambda _, outcome: outcomes.append(outcome))
    assert outcomes[0]["error"] == "its process died" and "ValueError" in outcomes[1]["error"]
    assert outcomes[2]["a"] == 1


def test_tasks_for_which_no_time_is_left_are_left_out():
    task, outcomes = pool.Task("part", "row", "column", dict), []
    pool.run_all([task], pool.Limits(1, 60, time.monotonic()), lambda *both: outcomes.append(both))
    assert not outcomes


def test_every_algorithm_and_part_is_reached_early():
    tasks = command._chosen([""])
    early = tasks[: len(tasks) // 3]
    assert {task.row for task in early if task.part == "checks"} == set(jaxeda.ALGORITHMS)
    assert {task.part for task in early} == {"checks", "papers", "grid", "solving", "real"}


@pytest.mark.long
def test_the_command_checks_and_times(tmp_path):
    parts = "checks/cem/real 6", "grid/pgpe, 5-D, 4096 x 8"
    only = [word for part in parts for word in ("--only", part)]
    done = python("-m", "experiments", "device", *only, "--graphs", "--out", tmp_path, cwd=ROOT)
    assert "1 of 1 checks passed" in done.stdout and "geometric mean" in done.stdout, done.stderr
    hardware, *lines = map(json.loads, (tmp_path / "device.jsonl").read_text().splitlines())
    assert hardware["platform"] == "cpu" and len(lines) == 5
    assert (tmp_path / "device.md").read_text(encoding="utf-8").strip() == done.stdout.strip()
    assert "## grid with whole loops in CUDA graphs" in done.stdout


@pytest.mark.long
def test_the_time_to_solve(tmp_path):
    done = python("-m", "experiments", "solving", "--only", "beacons", "--out", tmp_path, cwd=ROOT)
    assert "The geometric mean of 1 ratios" in done.stdout, done.stderr
    _, ours, *peers = map(json.loads, (tmp_path / "device.jsonl").read_text().splitlines())
    assert ours["solved"] >= 0.95 and [peer["solved"] > 0.1 for peer in peers] == [True] * 2
