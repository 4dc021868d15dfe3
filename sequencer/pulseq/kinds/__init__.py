"""A module for each kind of protocol that has a sequence, named as the kind.

Its `program(protocol, timing)` snaps the times, notes those that are too short with `timing`, and
returns a `Program`. That is played only if there was no fault.
"""
