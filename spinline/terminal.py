"""Progress and warnings on standard error."""

from types import TracebackType
from typing import Self

from rich import progress
from rich.console import Console

from gadgets.stream import Message, Notice, Progress


class Terminal:
    """Shows a bar for each task while its `with` block lasts, if a person is watching."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
        )
        self._tasks: dict[str, progress.TaskID] = {}

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._bars.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def progress(self, task: str, done: int, total: int | None = None) -> None:
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=total)
        self._bars.update(self._tasks[task], completed=done, total=total)

    def warn(self, text: str) -> None:
        self._console.print(f"Warning: {text}", soft_wrap=True)

    def watch(self, message: Message) -> None:
        """Show a message that leaves a chain, if it is meant for the user."""
        if isinstance(message, Progress):
            self.progress(message.task, message.done, message.total)
        elif isinstance(message, Notice):
            self.warn(message.text)
