"""Progress by stage on stderr: a bar on a terminal, and a few plain lines anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

Advance = Callable[..., None]

# A plain line needs a further tenth of the work and a short pause, or else a long pause.
_SHORT_PAUSE, _LONG_PAUSE = 2.0, 60.0  # s


@dataclass(frozen=True)
class Progress:
    quiet: bool = False

    @contextmanager
    def stage(self, title: str, total: int, done: int = 0) -> Iterator[Advance]:
        """Yields `advance(n=1)`. `done` is the part of `total` that an earlier run finished."""
        if self.quiet or sys.stderr is None:
            yield lambda n=1: None
        elif sys.stderr.isatty():
            with _bar(title, _Count(total, done)) as advance:
                yield advance
        else:
            yield _lines(title, _Count(total, done))


class _Count:
    """Work done, and the time left at this run's own pace."""

    def __init__(self, total: int, done: int) -> None:
        self.total, self.done = total, done
        self._done_at_start, self._start = done, monotonic()

    def __str__(self) -> str:
        count = f"{self.done:,}/{self.total:,}"
        elapsed, new = monotonic() - self._start, self.done - self._done_at_start
        if self.done >= self.total:
            return f"{count} in {_duration(elapsed)}"
        return f"{count}, {_duration(elapsed / new * (self.total - self.done))} left" if new else count


def _duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    if seconds < 99.5:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def _lines(title: str, count: _Count) -> Advance:
    def report() -> tuple[float, int]:
        print(f"{title}: {count}", file=sys.stderr, flush=True)
        return monotonic(), count.done

    shown_at, shown = report()

    def advance(n: int = 1) -> None:
        nonlocal shown_at, shown
        count.done += n
        pause = _SHORT_PAUSE if 10 * (count.done - shown) >= count.total else _LONG_PAUSE
        if shown < count.total <= count.done or monotonic() - shown_at >= pause:
            shown_at, shown = report()

    return advance


@contextmanager
def _bar(title: str, count: _Count) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description:<18}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title, total=count.total, completed=count.done, count=str(count))

        def advance(n: int = 1) -> None:
            count.done += n
            bar.update(task, completed=count.done, count=str(count))

        yield advance
