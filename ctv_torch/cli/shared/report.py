"""What a command tells its user: lines of text or one JSON document, notes, errors and progress."""

import contextlib
import csv
import io
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ctv_torch.cli.shared.terminal import CommandError, plain, show
from ctv_torch.inputs.files import writing

_PHASES = ("startup", "reading", "solving", "writing")
#: A spreadsheet runs a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")


class Report:
    """Results go to standard output, and all else to standard error. `status` is what the command exits with."""

    def __init__(self, command: str, *, quiet: bool = False, as_json: bool = False) -> None:
        self.status, self.talks, self._quiet, self._as_json = 0, not (quiet or as_json), quiet, as_json
        self._document: dict[str, Any] = {"command": command, "results": [], "notes": [], "errors": []}
        self.seconds = dict.fromkeys(_PHASES, 0.0)

    def fall_silent(self) -> None:
        """Leave the results to another process."""
        self.talks = self._as_json = False

    def say(self, text: str) -> None:
        """A line for a person."""
        if self.talks:
            show(plain(text))

    def result(self, text: str, **facts: Any) -> None:
        """One result, as a line and as facts."""
        self._document["results"].append(facts)
        self.say(text)

    def note(self, text: str) -> None:
        """Something that the user should know about a result."""
        self._document["notes"].append(text)
        print(f"ctv: note: {plain(text)}", file=sys.stderr)

    def error(self, text: str, source: Path | None = None) -> None:
        """A failure, of the command or of one of its inputs."""
        self._document["errors"].append({"input": source, "message": text})
        self.status = 1
        print(f"ctv: error: {plain(text)}", file=sys.stderr)

    @contextlib.contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Count the block's time towards a phase."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - started

    @contextlib.contextmanager
    def noting(self, subject: object = "") -> Iterator[None]:
        """Turn the block's warnings into notes, if it succeeds. Many tiles may give the same one with other figures."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        kinds = {str(x.message).translate(dict.fromkeys(b"0123456789.")): str(x.message) for x in caught}
        for text in kinds.values():
            self.note(f"{subject}: {text}" if subject else text)

    @contextlib.contextmanager
    def progress(self, total: int) -> Iterator[Callable[[float, str], None]]:
        """A bar on a terminal, and a function that sets how much is done and what is being worked on."""
        if self._quiet or not sys.stderr.isatty():
            yield lambda done, name: None
            return
        from rich import progress
        from rich.console import Console

        label = progress.TextColumn("{task.description}", markup=False)
        columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), label)
        console = Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False)
        with progress.Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
            task = bar.add_task("", total=total)
            yield lambda done, name: bar.update(task, completed=done, description=plain(name))

    def close(self) -> int:
        """Finish, and return the exit status."""
        if self._as_json:
            seconds = {phase: round(value, 3) for phase, value in self.seconds.items()}
            show(json.dumps(self._document | {"status": self.status, "seconds": seconds}, indent=2, default=str))
        return self.status


def write_csv(path: Path, rows: list[dict[str, Any]], overwrite: bool) -> None:
    """Write a table in which no text can be taken for a formula."""

    def cell(value: Any) -> Any:
        if not isinstance(value, (str, Path)):
            return value
        text = plain(str(value))
        return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

    table = io.StringIO()
    writer = csv.DictWriter(
        table, list(dict.fromkeys(name for row in rows for name in row)), quoting=csv.QUOTE_NONNUMERIC
    )
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with writing(path, overwrite=overwrite) as file:
            file.write(table.getvalue().encode())
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}") from error
