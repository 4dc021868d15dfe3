"""Folders that Magritek's Spinsolve and Prospa save: acqu.par, and the data as text."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.text.decoding import read_text
from mrdio.text.tables import read_table
from spinline.nmr.experiment import Axis, Experiment, fit_matrix, read_axis

_KERNELS = {  # By how the experiment's name begins; the first match counts.
    "t1irt2": ("ir", "t2"),
    "t1srt2": ("sr", "t2"),
    "t1satt2": ("sr", "t2"),
    "t1t2": ("ir", "t2"),
    "t2t2": ("t2", "t2"),
    "t1sr": ("sr",),
    "t1sat": ("sr",),
    "t1": ("ir",),
    "t2": ("t2",),
    "cpmg": ("t2",),
}
_TEXT = (".dat", ".csv", ".txt")
_DELAYS = re.compile(r"delay|tau|vdlist")


class Parameters:
    """The `name = value` lines of acqu.par."""

    def __init__(self, path: Path) -> None:
        pairs = (line.partition("=") for line in read_text(path, 1 << 20).split("\n"))
        self.path = path
        self.values = {name.strip().lower(): text.strip().strip("\"'“”") for name, _, text in pairs}

    def text(self, name: str) -> str:
        return self.values.get(name.lower(), "").lower()

    def number(self, *names: str) -> float:
        """Return the first of `names` that is present."""
        text = next(filter(None, map(self.text, names)), "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = np.nan
        if not 0 <= value < np.inf:
            raise InputError(
                f"{self.path} gives no usable {names[0]} (found {text[:40]!r}). Restore that line, "
                "or give the times with --tau1 and --tau2."
            )
        return value

    def count(self, *names: str) -> int:
        value = self.number(*names)
        if not 1 <= value <= 1e7:
            raise InputError(f"{self.path} gives {names[0]} = {value:g}. Restore the true count.")
        return int(value)


def parameter_file(folder: Path) -> Path | None:
    return next((path for path in folder.iterdir() if path.name.lower() == "acqu.par"), None)


def read_spinsolve(
    acqu: Path, data: Path | None, tau1: Axis | None, tau2: Axis | None
) -> Experiment:
    """Read the experiment that `acqu` describes; `tau1` and `tau2` replace its own times."""
    parameters = Parameters(acqu)
    name = re.sub(r"[^a-z0-9]", "", parameters.text("experiment"))
    kernels = next((kinds for start, kinds in _KERNELS.items() if name.startswith(start)), None)
    data = data or _data_file(acqu.parent, parameters.text("experiment"))
    values = read_table(data).values
    warnings = []
    if kernels is not None and len(kernels) == 1:
        axis = tau1 or tau2 or (_echoes if kernels == ("t2",) else _delays)(parameters)
        axes: tuple[Axis, ...] = (axis,)
        values = _without_times(values, axis, data)
    else:
        axes = (tau1 or _delays(parameters), tau2 or _echoes(parameters))
    if tau2 is None and parameters.text("dummyEchoes") not in ("", "0"):
        warnings.append(
            "acqu.par has dummy echoes, which the echo times used here (n × echoTime) leave out. "
            "Give the true times with --tau2."
        )
    return Experiment(fit_matrix(values, axes, data), axes, kernels, warnings=tuple(warnings))


def _without_times(values: NDArray, axis: Axis, path: Path) -> NDArray:
    """Drop a leading column of times from a single curve, once it agrees with `axis`."""
    if len(values) != len(axis.values) or values.shape[1] < 2:
        return values
    times = values[:, 0].real
    if values.shape[1] == 2 and not (times[0] >= 0 and np.all(np.diff(times) > 0)):
        return values
    if not np.allclose(times / times[-1], axis.values / axis.values[-1], atol=2 / len(times)):
        raise InputError(
            f"The times in {path} are not those that acqu.par describes. Copy the file to "
            "another folder and invert it there, with --time-unit."
        )
    return values[:, 1:]


def _data_file(folder: Path, experiment: str) -> Path:
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in _TEXT and not _DELAYS.search(path.stem.lower())
    ]
    named = [path for stem in (experiment, "data") for path in files if path.stem.lower() == stem]
    found = named[:1] or [path for path in files if path.suffix.lower() == ".dat"] or files
    if len(found) != 1:
        raise InputError(
            f"{folder} has acqu.par and {len(found)} text files that may hold its data "
            f"({', '.join(path.name for path in found) or '.dat, .csv or .txt'}). Export the data "
            "as text, and name that file instead of the folder."
        )
    return found[0]


def _echoes(parameters: Parameters) -> Axis:
    count = parameters.count("nrEchoes")
    return Axis("tau2", parameters.number("echoTime") * np.arange(1, count + 1), "us")


def _delays(parameters: Parameters) -> Axis:
    listed = _listed_delays(parameters)
    if listed is not None:
        return listed
    count = parameters.count("tauSteps", "nrSteps", "delaySteps")
    first, final = parameters.number("minTau", "minDelay"), parameters.number("maxTau", "maxDelay")
    spacing = parameters.text("logspace") or parameters.text("delaySpacing")
    if spacing in ("no", "false", "0", "lin", "linear"):
        return Axis("tau1", np.linspace(first, final, count), "ms")
    if spacing in ("yes", "true", "1", "log") and min(first, final) > 0:
        return Axis("tau1", np.geomspace(first, final, count), "ms")
    raise InputError(
        f"{parameters.path} does not say how the delays are spaced (logspace = {spacing!r}, from "
        f'{first:g} ms). Set logspace to "yes" or "no", or list the delays with --tau1.'
    )


def _listed_delays(parameters: Parameters) -> Axis | None:
    """Delays written out, as an array in acqu.par or in a file beside it."""
    for name, text in parameters.values.items():
        words = re.split(r"[,;\s]+", text.strip("[] "))
        numeric = all(re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", word) for word in words)
        if _DELAYS.search(name) and len(words) > 2 and numeric:
            return Axis("tau1", np.array(words, float), "ms")
    for path in sorted(parameters.path.parent.iterdir()):
        if _DELAYS.search(path.stem.lower()) and path.suffix.lower() in (*_TEXT, ""):
            return read_axis(path, "tau1")
    return None
