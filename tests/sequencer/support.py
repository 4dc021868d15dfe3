"""Small protocols for the tests."""

from sequencer.loading import from_table

SMALL = {
    "kind": "relaxometry",
    "acceleration": 2,
    "tr": 20000,
    "tau1": {"kernel": "ir", "first": 30, "last": 4000, "count": 6, "spacing": "log"},
    "tau2": {"kernel": "t2", "first": 10, "last": 80, "count": 8},
    "geometry": {"matrix": [16, 12, 1]},
    "simulation": {"coils": 3},
}


def small(**changes):
    table = {name: value for name, value in (SMALL | changes).items() if value is not None}
    return from_table(table, folder=None)
