"""Runs the trials that a study still lacks."""

from collections.abc import Callable, Sequence
from contextlib import closing

from recon.executor import Processes, current_executor
from spinline.design.journal import Journal
from spinline.design.study import Study, Trial, run_trial
from spinline.design.targets import Target


def run_study(
    study: Study,
    journal: Journal,
    targets: Sequence[Target],
    progress: Callable[[str, int, int], None],
) -> list[Trial]:
    """Return every trial, in the order of `study.tasks`."""
    tasks = list(study.tasks())
    missing = [task for task in tasks if task not in journal.trials]
    progress("Trials", len(tasks) - len(missing), len(tasks))
    with closing(current_executor(Processes()).map(run_trial, study, missing)) as results:
        for done, trial in enumerate(results, start=len(tasks) - len(missing) + 1):
            journal.add(trial)
            for target in targets:  # A misspelt quantity shows at the first result.
                target.errors(trial.outcomes[0])
            progress("Trials", done, len(tasks))
    return [journal.trials[task] for task in tasks]
