"""The progress of a sweep, and what its cases print, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich import progress as bars
from rich.console import Console

_LOG_SECONDS, _NOTEBOOK_SECONDS = 4.0, 0.5  # a sign of progress is promised every 5 s


class Display:
    """A live bar in a terminal or a notebook; in a log, a line now and then."""

    def __init__(self, total: int, shown: bool) -> None:
        self.console = Console(stderr=True, force_jupyter=False)
        self.bar = bars.Progress(
            bars.BarColumn(20),
            bars.MofNCompleteColumn(),
            bars.TextColumn("{task.description}"),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            console=self.console,
            redirect_stdout=False,
            redirect_stderr=False,
            refresh_per_second=4,
        )
        self.live = shown and self.console.is_interactive and "ipykernel" not in sys.modules
        self._by_line = shown and not self.live
        self._task = self.bar.add_task("cases", total=total)
        self._counts = {"from the store": 0, "not converged": 0}
        self._drawn = time.monotonic() - _LOG_SECONDS / 2  # the start-up was silent too

    def count(self, converged: bool, stored: bool) -> None:
        self._counts["from the store"] += stored
        self._counts["not converged"] += not converged
        words = ", ".join(["cases", *(f"{n} {what}" for what, n in self._counts.items() if n)])
        if stored:  # it took no time, so it must not count towards the speed
            self.bar.tasks[0].completed += 1
        self.bar.update(self._task, advance=0 if stored else 1, description=words)
        self.tick()

    def tick(self) -> None:
        notebook = "ipykernel" in sys.modules
        if time.monotonic() - self._drawn > (_NOTEBOOK_SECONDS if notebook else _LOG_SECONDS):
            self.draw("\r" if notebook else "\n")

    def draw(self, end: str) -> None:
        self._drawn = time.monotonic()
        if self._by_line:
            with self.console.capture() as line:
                self.console.print(self.bar.get_renderable())
            print(line.get().rstrip("\n"), end=end, file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        if text:
            self.console.out(text.rstrip("\n"), highlight=False)


@contextmanager
def show_progress(total: int, shown: bool) -> Iterator[Display]:
    display = Display(total, shown)
    with display.bar if display.live else nullcontext():
        try:
            yield display
        finally:
            display.draw("\n")
