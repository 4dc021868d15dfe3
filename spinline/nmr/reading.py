"""Telling apart the forms in which an NMR experiment is saved."""

import re
from pathlib import Path

import numpy as np

from mrdio.errors import InputError
from mrdio.text.tables import Table, read_table
from spinline.nmr.experiment import Axis, Experiment, column_axis, fit_matrix, read_axis
from spinline.nmr.spinsolve import parameter_file, read_spinsolve

_ROLES = {
    "signal": r"(signal|amplitude|intensity|magnitude|real|re)(real|re)?",
    "imaginary": r"(signal|amplitude)?(imag|im|imaginary)",
    "mixing": r"mixing(time)?|(tau|t)(m|mix)",
    "numbered": r"tau\d",
}
_MOST_UNNAMED_COLUMNS = 6


def read_experiment(
    path: Path, tau1: Path | None = None, tau2: Path | None = None, dimensions: int | None = None
) -> Experiment:
    """Read a Spinsolve folder, a matrix with its axis files, a decay or a long table.

    `dimensions`, where known, settles what the columns of a table without names are.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    first = read_axis(tau1, "tau1") if tau1 else None
    second = read_axis(tau2, "tau2") if tau2 else None
    acqu = parameter_file(path if path.is_dir() else path.parent)
    if path.is_dir() or path == acqu:
        if acqu is None:
            raise InputError(
                f"{path} has no acqu.par, so it is not a Spinsolve folder. Name the data file "
                "instead, and for a matrix its axes with --tau1 and --tau2."
            )
        return read_spinsolve(acqu, None, first, second)
    table = read_table(path)
    is_matrix = table.values.shape[1] > _MOST_UNNAMED_COLUMNS and not _columns(table, "signal")
    if is_matrix and acqu and not (first and second):
        return read_spinsolve(acqu, path, first, second)
    axes = tuple(axis for axis in (first, second) if axis)
    if axes:
        return Experiment(fit_matrix(table.values, axes, path), axes)
    if is_matrix or table.values.shape[1] == 1:
        raise InputError(
            f"{path} holds {len(table.values)} rows of {table.values.shape[1]} numbers but no "
            "times. Give them with --tau1 and --tau2, or name the columns tau1, tau2 and signal."
        )
    return _long_table(table, path, dimensions)


def _names(table: Table) -> list[str]:
    return [re.sub(r"[\s_-]", "", name).replace("τ", "tau") for name in table.names]


def _columns(table: Table, role: str) -> list[int]:
    return [at for at, name in enumerate(_names(table)) if re.fullmatch(_ROLES[role], name)]


def _long_table(table: Table, path: Path, dimensions: int | None) -> Experiment:
    names = _names(table)
    signal, imaginary, mixing, numbered = (_columns(table, role) for role in _ROLES)
    if len(signal) > 1 and imaginary:  # Exports often add the magnitude to its two parts.
        signal = [column for column in signal if names[column] != "magnitude"]
    if max(len(signal), len(imaginary), len(mixing)) > 1:
        raise InputError(
            f"{path} has the columns {', '.join(names)}, of which two mean the same. Keep one."
        )
    others = [at for at in range(len(names)) if at not in signal + imaginary + mixing]
    if numbered:
        others = sorted(numbered, key=names.__getitem__) + sorted(set(others) - set(numbered))
    if signal:
        count = max(len(numbered), dimensions or 0) if numbered else len(others)
    else:
        count = max(len(numbered), min(dimensions or _count_axes(table, others), len(others) - 1))
        signal, imaginary = others[count : count + 1], imaginary + others[count + 1 :]
    if not signal or not others or len(imaginary) > 1 or _mistaken(table, others, count, imaginary):
        raise InputError(
            f"{path} has {len(names)} columns ({', '.join(name or '?' for name in names)}) whose "
            "meaning is not clear. Name them tau1, tau2, signal (or real, imag) in a first line, "
            "and give one kernel for each axis."
        )
    values = table.values[:, signal[0]]
    if imaginary:
        values = values + 1j * table.values[:, imaginary[0]]
    axes = tuple(
        column_axis(table, column, names[column] or f"tau{order + 1}", path)
        for order, column in enumerate(others[:count])
    )
    times: Axis | None = column_axis(table, mixing[0], "mixing_time", path) if mixing else None
    return Experiment(values, axes, mixing=times)


def _count_axes(table: Table, columns: list[int]) -> int:
    """Leading columns are axes until they tell most rows apart; repeats need column names."""
    for count in range(1, len(columns)):
        distinct = len(np.unique(table.values[:, columns[:count]].real, axis=0))
        if distinct > 0.9 * len(table.values):
            return count
    return len(columns) - 1


def _mistaken(table: Table, columns: list[int], count: int, imaginary: list[int]) -> bool:
    """Whether the unnamed real part of a complex signal looks like one more axis."""
    if not imaginary or _columns(table, "imaginary"):
        return False
    real = table.values[:, columns[count]].real
    return bool(np.all(real >= 0)) and _count_axes(table, columns) > count
