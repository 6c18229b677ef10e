"""The loop over files: read, restore and write each, and go on after one that fails."""

import argparse
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ctv_torch.cli.shared.budget import Budget
from ctv_torch.cli.shared.paths import Job, check_output, make_folder_for, nearest_folder, plan_jobs
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.runtime import start_torch
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.inputs.sizes import memory_text

if TYPE_CHECKING:
    from ctv_torch.io.limits import Limits
    from ctv_torch.io.picture import Picture


@dataclass(frozen=True)
class Work:
    """What a command has for one file besides its picture. `advance` takes a further share of it that is done."""

    job: Job
    limits: "Limits"
    budget: Budget
    advance: Callable[[float], None]
    note: Callable[[str], None]


class Outcome(NamedTuple):
    """A picture for each of the job's targets, and how they were made: as words, and as facts for JSON."""

    pictures: Sequence["Picture"]
    words: str
    facts: dict[str, Any]


Process = Callable[["Picture", Work], Outcome]


def for_each_file(
    options: argparse.Namespace,
    report: Report,
    prepare: Callable[[], Process],
    parts: Sequence[str] = ("",),
    *,
    sheet: bool = False,
    fills_gaps: bool = False,
) -> None:
    """Run a command. `prepare` loads what is heavy, so it waits until a file has been read.

    Unless the result is a `sheet`, it has the input's form, and each of a file's pictures is processed. Unless the
    command `fills_gaps`, a map's pixels without data stay so.
    """
    with report.timed("startup"):
        jobs = plan_jobs(options, parts, report.note)
    runner = _Runner(options, report, prepare, sheet, fills_gaps)
    with _exit_when_terminated(), report.progress(len(jobs)) as show:
        for number, job in enumerate(jobs):
            show(number, job.source.name)
            try:
                runner.run(job, lambda share: show(number + share, job.source.name))  # noqa: B023  It isn't kept.
            except _FileFailure as failure:
                report.error(str(failure), job.source)


class _FileFailure(Exception):
    """One file can't be done. The message names it."""


class _Runner:
    def __init__(
        self, options: argparse.Namespace, report: Report, prepare: Callable[[], Process], sheet: bool, fills_gaps: bool
    ) -> None:
        self._options, self._report, self._prepare, self._sheet = options, report, prepare, sheet
        self._fills_gaps, self._warned_of_budget = fills_gaps, False
        self._process: Process | None = None
        self._budget = Budget(getattr(options, "max_memory", None))

    def run(self, job: Job, show: Callable[[float], None]) -> None:
        from ctv_torch.io.limits import Limits
        from ctv_torch.io.writing import write_with_sidecars

        options, report, done = self._options, self._report, 0.0
        wanted = [target for target in job.targets if not (options.skip_existing and os.path.isfile(target))]
        names = {"input": job.source, "outputs": job.targets}
        if not wanted:
            report.result(f"{job.source} -> {_listed(job.targets)} (skipped: it exists)", **names, skipped=True)
            return

        def advance(share: float) -> None:
            nonlocal done
            show(done := done + share)

        limits = Limits(options.max_pixels, self._budget.pixel_bytes, nearest_folder(wanted[0]))
        with self._failing(job.source), report.timed("reading"):
            picture = self._read(job.source, wanted, limits)
        with report.timed("startup"):
            process = self._process = self._process or self._start()
        before, work = report.seconds["solving"], Work(job, limits, self._budget, advance, report.note)
        with self._failing(job.source):
            make_folder_for(wanted[0])
            with report.timed("solving"), report.noting(job.source):
                outcome = self._each_picture(process, picture, work)
            self._warn_of_budget(job.source, [picture, *outcome.pictures])
            del picture
            with report.timed("writing"), report.noting():
                for target, result in zip(job.targets, outcome.pictures, strict=True):
                    if target in wanted:
                        write_with_sidecars(target, result, overwrite=options.overwrite)
        seconds = report.seconds["solving"] - before
        line = f"{job.source} -> {_listed(job.targets)} ({outcome.words}, {seconds:.2f} s)"
        report.result(line, **names, skipped=False, **outcome.facts, seconds=round(seconds, 3))

    def _read(self, source: Path, targets: list[Path], limits: "Limits") -> "Picture":
        from ctv_torch.io.reading import read_within
        from ctv_torch.io.writing import check_writable

        for target in targets:
            check_output(target, self._options.overwrite)
        picture = read_within(source, limits)
        for target in targets * (not self._sheet):
            check_writable(target, picture, self._options.overwrite)
        return picture

    def _start(self) -> Process:
        start_torch(self._options)
        return self._prepare()

    def _each_picture(self, process: Process, picture: "Picture", work: Work) -> Outcome:
        from ctv_torch.io.no_data import keep_marks

        if self._sheet:
            return process(picture, work)
        pictures, advance = [replace(picture, others=()), *picture.others], work.advance
        work = replace(work, advance=lambda share: advance(share / len(pictures)))
        first, *rest = outcomes = [process(each, work) for each in pictures]
        for original, outcome in zip(pictures, outcomes, strict=True):
            for result in outcome.pictures:
                keep_marks(result, original, fills_gaps=self._fills_gaps)
        if not rest:
            return first
        joined = [replace(x, others=tuple(other.pictures[k] for other in rest)) for k, x in enumerate(first.pictures)]
        words = f"{first.words} for the first of {len(pictures)} images"
        return Outcome(joined, words, first.facts | {"others": [other.facts for other in rest]})

    def _warn_of_budget(self, source: Path, pictures: list["Picture"]) -> None:
        from ctv_torch.inputs import scratch

        on_disk = any(scratch.is_on_disk(each.pixels) for x in pictures for each in (x, *x.others))
        if on_disk and self._budget.max_memory and not (scratch.can_release() or self._warned_of_budget):
            self._warned_of_budget = True
            self._report.note(
                f"{source}: on this system --max-memory can't be kept for a file this large. It limits the solving, "
                "but the pixels on disk stay in memory until the system needs the room"
            )

    @contextlib.contextmanager
    def _failing(self, source: Path) -> Iterator[None]:
        """Turn what can go wrong with one file into a line that names it."""
        from ctv_torch.io import ImageFileError

        try:
            yield
        except (CommandError, ImageFileError) as error:
            raise _FileFailure(str(error)) from error
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
            raise _FileFailure(f"{source}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    if needed := getattr(error, "needed", None):
        return f"--max-memory is too small: {error.args[0]}. Pass at least {memory_text(Budget.for_work(needed))}"
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "memory" in str(error)):
        return "there is not enough memory"
    return getattr(error, "strerror", None) or " ".join(str(error).split()).removesuffix(".")


def _listed(paths: Sequence[Path]) -> str:
    return ", ".join(map(str, paths))


@contextlib.contextmanager
def _exit_when_terminated() -> Iterator[None]:
    """Leave by an exception, which clears away the file that is being written and restores the terminal."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    previous = signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
