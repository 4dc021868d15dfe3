"""A study of a protocol: each trial is a new scan of its phantom by the simulated scanner."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mrdio.errors import InputError
from mrdio.shot_columns import COLUMNS
from recon.design.bounds import cramer_rao
from recon.relaxometry.kernels import QUANTITIES
from sequencer.kinds.relaxometry import Relaxometry
from sequencer.kinds.t2map import ONE_POOL_TISSUES, T2map
from sequencer.loading import as_table, from_table
from sequencer.protocol import Protocol
from sequencer.shots import Shots
from sequencer.simulation.phantom import TWO_POOL_TISSUES
from sequencer.simulation.system import simulate
from spinline.design.imaging import Methods, scored_outcome, side_lobe_facts
from spinline.design.planning import unknown_scheme
from spinline.design.spectra import coherence_facts
from spinline.design.study import Cost, Defaults, Design, Outcome, Subject

_POOL_ROWS = {"T1": 1, "T2": 2, "D": 3}  # In `Tissue.pools`.
_OWN_OPTIONS = {"acceleration": "--acceleration", "seed": "--seed", "simulation.snr": "--snr"}


class PhantomScan(Subject):
    reference = "the phantom"

    def __init__(
        self,
        protocol: Protocol,
        name: str,
        chain: str | Path | None = None,
        settings: Mapping[str, str] | None = None,
        control: Sequence[str] = (),
    ) -> None:
        self._protocol, self.title = protocol, name
        self._methods = Methods(protocol.header(), chain, settings or {}, control)
        self.methods = self._methods.names
        own = protocol.acceleration
        factors = (1, 2, 4, 8) if own < 2 or protocol.kind == "relaxometry" else (0.5, 1, 2, 4)
        self.defaults = Defaults(
            snr=protocol.simulation.snr,
            schemes=("planned",),
            accelerations=tuple(own * factor for factor in factors),
            trials=10,
            control_trials=self._methods.control_trials
            if max(protocol.geometry.shape) > 1
            else None,
        )
        matrix = " × ".join(map(str, protocol.geometry.matrix))
        self.notes = [
            f"Each trial draws a new shot list and new noise for the {protocol.kind} protocol's "
            f"phantom ({matrix} voxels, {protocol.simulation.coils} coils), and runs the "
            f"{self._methods.name} chain. SNR is that of unit density, fully relaxed, in one "
            "fully sampled image.",
            "Maps are scored at least one voxel from any border. The simulation has ideal pulses "
            "and no motion, so a scanner's errors will be larger.",
        ]

    def identity(self) -> dict[str, object]:
        return {"protocol": as_table(self._protocol), **self._methods.identity()}

    def facts(self, design: Design, seed: int) -> dict[str, float]:
        protocol, shots = self._plan(design, seed)
        facts = {}
        if protocol.trajectory() is None and protocol.kind != "dsi":
            frames = np.column_stack([shots[name] for name in ("tau1_index", "tau2_index", "bin")])
            facts = side_lobe_facts(frames, shots["kz"], shots["ky"], protocol.geometry.shape[:2])
        if isinstance(protocol, Relaxometry) and protocol.tau1:
            axes = protocol.axes().values()
            kernels, values = [a.kernel for a in axes], [np.array(a.values) for a in axes]
            facts |= coherence_facts(kernels, values, design.snr)
        return facts | _bound_facts(protocol, shots)

    def acquire(self, design: Design, seed: int) -> tuple[tuple[Protocol, list], Cost]:
        protocol, shots = self._plan(design, seed)
        cost = Cost(len(shots), shots.readouts, protocol.scan_time(shots))
        return (protocol, list(simulate(protocol, shots))), cost

    def measure(self, data: tuple[Protocol, list], method: int) -> Outcome:
        protocol, messages = data
        result = self._methods.run(messages, method)
        return scored_outcome(protocol.score(result.volume), result.report.warnings)

    def _plan(self, design: Design, seed: int) -> tuple[Protocol, Shots]:
        table = as_table(self._protocol)
        table.update(acceleration=design.acceleration, seed=seed)
        table["simulation"]["snr"] = design.snr
        has_trains = self._protocol.kind in ("relaxometry", "t2map")
        named = ("planned", "lines") if has_trains else ("planned",)
        parts = design.scheme.split()
        for part in parts or [""]:
            if "=" in part:
                _assign(table, *part.split("=", 1))
            elif part not in named:
                raise unknown_scheme(part, [*named, "KEY=VALUE for a key of the protocol"])
        protocol = from_table(table, folder=None)
        shots = protocol.shots()
        return protocol, _one_line_a_shot(shots) if "lines" in parts else shots


def _assign(table: dict, dotted: str, value: str) -> None:
    if dotted in _OWN_OPTIONS:
        raise InputError(f"A scheme cannot set {dotted}. Use {_OWN_OPTIONS[dotted]}.")
    *path, key = dotted.split(".")
    for name in path:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"A scheme sets {dotted[:80]}, but {name} has no keys. Check it.")
    if key in ("first", "last", "count", "spacing"):  # They replace a resolved list.
        table.pop("values", None)
    table[key] = value


def _one_line_a_shot(shots: Shots) -> Shots:
    """Every echo reads the line of the first, as in a conventional multi-echo sequence."""
    table, k = shots.table.copy(), [COLUMNS.index("ky"), COLUMNS.index("kz")]
    table[:, k] = table[np.searchsorted(shots["shot"], shots["shot"])][:, k]
    return Shots(table)


def _bound_facts(protocol: Protocol, shots: Shots) -> dict[str, float]:
    """The bounds of one voxel whose neighbours are known, in the tissue where they are highest."""
    if isinstance(protocol, T2map):
        axes = {"tau2_index": ("t2", protocol.te.values)}
        tissues, rest = ONE_POOL_TISSUES, protocol.tr - protocol.te.values[-1]
    elif isinstance(protocol, Relaxometry) and protocol.kind == "relaxometry":
        axes = {name: (axis.kernel, axis.values) for name, axis in protocol.axes().items()}
        tissues, rest = TWO_POOL_TISSUES, protocol.tr
    else:
        return {}
    kernels = [kernel for kernel, _ in axes.values()]
    names = [QUANTITIES[kernel][0] for kernel in kernels]
    if len(set(names)) < len(names):
        return {}
    points = [np.take(values, shots[name]) for name, (_, values) in axes.items()]
    # A readout holds 1 / lines of what an image knows of a voxel; half the noise is imaginary.
    noise = np.sqrt(np.prod(protocol.geometry.shape[:2]) / 2) / protocol.simulation.snr
    phantom, bounds = protocol.phantom(tissues), []
    for label in np.unique(phantom.labels[phantom.labels > 0]):
        pools = phantom.tissues[label - 1].pools()
        amplitudes = -pools[0] * np.expm1(-rest / pools[1])
        positions = pools[[_POOL_ROWS[name] for name in names]].T
        bounds.append(cramer_rao(kernels, points, amplitudes, positions, noise).means)
    return {f"bound of {name}": float(b) for name, b in zip(names, np.max(bounds, 0), strict=True)}
