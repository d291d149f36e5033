"""``fracgm evaluate`` with several recordings, a sweep or a baseline."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from threading import Event
from typing import Any

from fracgm_ros.cli.parameters import typed_value
from fracgm_ros.cli.terminal import Exit, complain, progress_bar
from fracgm_ros.errors import InputError
from fracgm_ros.evaluation import executors
from fracgm_ros.evaluation.baseline import read_baseline
from fracgm_ros.evaluation.comparison import Row, compare_runs, format_csv
from fracgm_ros.evaluation.evaluate import EvaluationOptions
from fracgm_ros.evaluation.fleet import Task, TaskResult, plan
from fracgm_ros.evaluation.input_files import input_paths
from fracgm_ros.evaluation.report.fleet_page import render_summary
from fracgm_ros.evaluation.result_files import PAGE, TABLE, check_folder
from fracgm_ros.evaluation.summary import SuccessLimits
from fracgm_ros.io.files import one_line
from fracgm_ros.io.outputs import ProtectedPaths, write_together


def run_fleet(
    arguments: argparse.Namespace,
    options: EvaluationOptions,
    limits: SuccessLimits,
    missed_limits: Callable[[dict[str, Any]], list[str]],
    interrupted: Event,
) -> Exit:
    """Run what is to be run, write the summary, and judge it."""
    out, sweeps = arguments.out, _sweeps(arguments.sweep or [])
    baseline = read_baseline(arguments.baseline) if arguments.baseline else None
    tasks = plan(arguments.recordings, sweeps, options, limits, out)
    may_replace = arguments.overwrite or arguments.resume
    read = [path for sources in {task.sources for task in tasks} for path in input_paths(*sources)]
    inputs = ProtectedPaths([*read, arguments.params_file, *(baseline.files if baseline else [])])
    for task in tasks:
        check_folder(task.folder, inputs, may_replace)
    for name in TABLE, PAGE:
        inputs.check_output(out / name)
    if (out / TABLE).exists() and not may_replace:
        raise InputError(f"{out}: earlier results exist; pass --resume or --overwrite")

    outcomes = {t.folder: t.earlier_outcome() if arguments.resume else None for t in tasks}
    missing = [task for task in tasks if outcomes[task.folder] is None]
    with progress_bar(len(missing), unit="run") as bar:
        for task, outcome in _execute(missing, arguments, interrupted.is_set):
            outcomes[task.folder] = outcome
            bar.update()

    rows = compare_runs([(task, outcomes[task.folder]) for task in tasks], out, baseline)
    page = render_summary(rows, arguments.baseline and str(arguments.baseline))
    texts = {out / PAGE: page, out / TABLE: format_csv(rows)}
    # The earlier summary still holds if the interruption came before any run had ended.
    is_unchanged = interrupted.is_set() and not any(outcomes[task.folder] for task in missing)
    if not (is_unchanged and (out / TABLE).exists()):
        write_together({path: text.encode(errors="replace") for path, text in texts.items()})
    _print(rows)
    ran = sum(outcomes[task.folder] is not None for task in missing)
    print(f"Ran {ran} of {len(tasks)}. Summary: {(out / PAGE).resolve()}")
    if interrupted.is_set():
        return Exit.INTERRUPTED
    return _judge(rows, tasks, outcomes, arguments, missed_limits)


def _sweeps(texts: list[str]) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        name = name.strip().rstrip(":").replace("-", "_")
        words = [word.strip() for word in values.split(",")]
        if not all(words) or name in sweeps:
            raise InputError(f"--sweep must look like c=0.5,1,2, once for each name; got {text!r}")
        sweeps[name] = list(dict.fromkeys(typed_value(name, word) for word in words))
    return sweeps


def _execute(
    tasks: list[Task], arguments: argparse.Namespace, is_stopped: Callable[[], bool]
) -> executors.Finished:
    if arguments.scheduler and tasks:
        return executors.on_dask(tasks, arguments.scheduler, is_stopped)
    if arguments.jobs > 1 and len(tasks) > 1:
        return executors.in_processes(tasks, arguments.jobs, is_stopped)
    return executors.serially(tasks, is_stopped)


def _print(rows: list[Row]) -> None:
    for row in rows:
        accepted, ape = row.figures["accepted_rate"], row.figures["ape_m"]
        figures = [f"{accepted:.1%} accepted"] * (accepted >= 0) + [f"APE {ape:.3f} m"] * (ape >= 0)
        parts = filter(None, [row.status, row.change, *figures, row.reason])
        print(one_line(f"{row.folder}: {', '.join(parts)}"))


def _judge(
    rows: list[Row],
    tasks: list[Task],
    outcomes: dict[Any, TaskResult | None],
    arguments: argparse.Namespace,
    missed_limits: Callable[[dict[str, Any]], list[str]],
) -> Exit:
    if broken := [row for row in rows if not row.is_complete]:
        complain(f"{len(broken)} of {len(rows)} runs failed or are partial: {broken[0].reason}")
        return Exit.PARTIAL
    missed = [
        f"{task.folder.relative_to(arguments.out.resolve())}: {line}"
        for task in tasks
        if (outcome := outcomes[task.folder]) and outcome.metrics
        for line in missed_limits(outcome.metrics)
    ]
    if arguments.fail_if_worse:
        missed += [
            f"{row.folder}: worse than the baseline" for row in rows if row.change == "worse"
        ]
        missed += [f"{row.folder}: {row.baseline_fault}" for row in rows if row.baseline_fault]
    for line in missed:
        complain(line)
    return Exit.REJECTED if missed else Exit.OK
