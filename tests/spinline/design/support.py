"""Small studies, run in this process."""

import csv

from recon.executor import Threads, use_executor
from sequencer.loading import from_table
from spinline.design.findings import Findings
from spinline.design.journal import open_journal
from spinline.design.running import run_study
from spinline.design.targets import Target


def run(study, folder, *targets, overwrite=False):
    parsed = [Target.parse(text) for text in targets or ["5%"]]
    with use_executor(Threads(1)), open_journal(folder, study, overwrite=overwrite) as journal:
        return Findings(study, run_study(study, journal, parsed, lambda *_: None), parsed)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def small_protocol(**changes):
    table = {
        "kind": "relaxometry",
        "tr": 9000,
        "tau1": {"kernel": "ir", "first": 40, "last": 4000, "count": 8, "spacing": "log"},
        "tau2": {"kernel": "t2", "first": 10, "last": 160, "count": 10},
        "geometry": {"matrix": [16, 15, 1]},
        "simulation": {"coils": 2, "snr": 500, "tissue": [{"t1": 900, "t2": 70}]},
    }
    return from_table(table | changes, folder=None)
