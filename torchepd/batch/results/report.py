"""What a run prints: the progress bar, messages about bad files, and the closing summary."""

import sys
import time

from tqdm import tqdm

from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job, Outcome, placed_labels
from torchepd.batch.plan.options import Options
from torchepd.io.names import printable, without_secrets


class _Bar(tqdm):
    monitor_interval = 0  # no thread, as the workers are forked after it starts


def print_bytes(data: bytes) -> None:
    """Write to standard output; on a terminal at once, and above the bar."""
    if sys.stdout.isatty():
        with _Bar.external_write_mode():
            sys.stdout.buffer.write(data)
            sys.stdout.flush()
    else:
        sys.stdout.buffer.write(data)


def say(message: str) -> None:
    """Print a line above any bar. File names cannot send the terminal commands."""
    _Bar.write(f"torchepd: {printable(without_secrets(message))}", sys.stderr)


class Report:
    """Counts a run's outcomes. The bar shows only on a terminal, and `quiet` keeps to problems."""

    def __init__(self, total: int, options: Options, inputs: Inputs) -> None:
        self._inputs, self._lost_labels = inputs, 0
        self.done = self.resumed = 0
        self.errors: list[str] = []
        self._seconds = self._speech = self._new_seconds = 0.0
        self._options = options
        self._start = time.perf_counter()
        hidden = True if options.quiet or total < 2 else None
        self._bar = _Bar(total=total, unit="file", disable=hidden, leave=False, smoothing=0.05)

    @property
    def failed(self) -> int:
        """How many `errors` there are."""
        return len(self.errors)

    def close(self) -> None:
        """Take the bar away."""
        self._bar.close()

    def expect(self, more: int) -> None:
        """Take note of recordings that were not known at the start."""
        self._bar.total += more

    def fail(self, message: str) -> None:
        """Name a failure."""
        self.errors.append(without_secrets(message))
        say(f"error: {message}")

    def count(self, job: Job, outcome: Outcome, *, resumed: bool = False) -> None:
        """Take note of a job, and name it if something was wrong."""
        self._bar.update()
        placed = [] if outcome.error else placed_labels(job, outcome)
        self._lost_labels += len(job.labels or ()) - len(placed)
        if outcome.error:
            self.fail(outcome.error)
            return
        clock = "player" if job.labels_clock == "player" else self._options.clock
        if warning := outcome.on(clock).warning:
            say(f"warning: {job.path}: {warning}")
        seconds = outcome.duration
        self.done += 1
        self.resumed += resumed
        self._seconds += seconds
        self._new_seconds += 0.0 if resumed else seconds
        lengths = (segment.end - segment.start for row in outcome.rows for segment in row)
        self._speech += sum(lengths) / len(outcome.rows)

    def summarise(self, left_out: str) -> None:
        """Print the hours, the speed, the failures and `left_out`, unless one error said it all."""
        self._bar.close()
        if self._options.quiet or (self.done == 0 and self.failed == 1):
            return
        elapsed = time.perf_counter() - self._start
        kind = "pauses" if self._options.invert else "speech"
        earlier = f" ({self.resumed:,} from the earlier run)" if self.resumed else ""
        labels = ""
        if self._options.use_labels:
            labels = f"{self._inputs.reader.tally.summary(self._lost_labels)}; "
            labels += f"{self._inputs.unlabelled:,} without labels; " * bool(
                self._inputs.unlabelled
            )
        say(
            f"{self.done:,} recording{'s' * (self.done != 1)}{earlier}, {_span(self._seconds)} "
            f"of audio, {_span(self._speech)} of {kind}, in {_span(elapsed)} "
            f"({self._new_seconds / elapsed:,.0f} times real time); {labels}{self.failed:,} failed"
        )
        if left_out:
            say(left_out)


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 3600 else f"{seconds / 3600:,.2f} h"
