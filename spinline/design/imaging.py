"""What studies of scans share: the chain and its control, and the measures of an image."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gadgets.chain import default_chain, load_chain
from gadgets.stream import Message
from mrdio.errors import InputError
from mrdio.header import Header
from recon.design.coherence import side_lobes
from recon.design.statistics import correlation
from sequencer.scores import Score
from spinline.design.study import Outcome
from spinline.options import parse_settings
from spinline.reconstruction import Result, reconstruct

# By gadget: its method and that method's control. The first that a chain has counts.
_CONTROLS = {
    "rpca": ("rpca", "cs"),
    "completion": ("direct", "svt"),
    "annihilation": ("filter", "low_rank"),
    "dsi": ("tikhonov", "wavelet_tv"),
    "dipole": ("tv", "l2"),
    "gridding": ("iterative", "direct"),
}
_SLOW = {("completion.method", "svt"), ("dsi.method", "wavelet_tv"), ("dsi.method", "focuss")}
_SLOW_TRIALS = 3


class Methods:
    """A chain with the user's settings, and with those of the control on top."""

    def __init__(
        self,
        header: Header,
        chain: str | Path | None,
        settings: Mapping[str, str],
        control: Sequence[str],
    ) -> None:
        """`control` holds assignments, or "none"; without any, the chain's usual one serves."""
        self._chain = chain or default_chain(header)
        loaded = load_chain(self._chain, settings, header=header)
        self.name = loaded.name
        self.stages = {stage.name: stage.settings() for stage in loaded.stages}
        changes = {} if list(control) == ["none"] else parse_settings(control)
        if not control:
            changes = self._usual_control(header)
        changes = {key.lower(): value for key, value in changes.items()}
        own = {key.lower(): value for key, value in settings.items()}
        if "uncertainty" in self.stages:  # Its maps are not scored, and take a third of the time.
            own["uncertainty.enabled"] = "false"
        load_chain(self._chain, own | changes, header=header)
        self._settings = [own, own | changes]
        mine = {key: self.stages[key.split(".")[0]].get(key.split(".")[1]) for key in changes}
        self.names = (_label(mine), _label(changes)) if changes else (f"{self.name} chain",)
        self.control_trials = _SLOW_TRIALS if _SLOW & changes.items() else None
        named = (name for stage in loaded.stages for name in stage.files.values())
        self._files = [Path(name).expanduser() for name in named]
        self._header, self._digests = header, self._file_digests()

    def __setstate__(self, state: dict) -> None:
        """Refuse a worker with other files, whose trials would pass for findings on the design."""
        vars(self).update(state)
        for settings in self._settings:
            load_chain(self._chain, settings, header=self._header)
        for path, digest in self._file_digests().items():
            if digest != self._digests[path]:
                raise InputError(f"A worker's {path} differs from this machine's. Copy it there.")

    def run(self, messages: Iterable[Message], method: int) -> Result:
        return reconstruct(messages, chain=self._chain, settings=self._settings[method])

    def identity(self) -> dict[str, object]:
        files = [file_digest(path) for path in self._files if path.is_file()]
        return {"chain": self.name, "setting": self.stages, "file of a setting": files}

    def _file_digests(self) -> dict[Path, str]:
        chain = [self._chain] if isinstance(self._chain, Path) else []
        return {path: file_digest(path) for path in (*chain, *self._files)}

    def _usual_control(self, header: Header) -> dict[str, str]:
        gadget = next((name for name in _CONTROLS if name in self.stages), None)
        if gadget is None or (gadget == "completion" and not header.user_text("kernel1")):
            return {}
        method, control = _CONTROLS[gadget]
        if gadget == "annihilation" and header.user_text("annihilation.method"):
            return {}  # Uneven echoes, which the filter cannot take.
        is_swapped = self.stages[gadget].get("method") == control
        return {f"{gadget}.method": method if is_swapped else control}


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def scored_outcome(scores: Iterable[Score], warnings: Iterable[str]) -> Outcome:
    outcome = Outcome(warnings=list(warnings))
    for score in scores:
        outcome.values[score.quantity] = _measures(score)
        if not score.relative:
            outcome.units[score.quantity] = score.units
    return outcome


def side_lobe_facts(
    frames: NDArray, kz: NDArray, ky: NDArray, shape: tuple[int, int]
) -> dict[str, float]:
    """Return the side lobes of Cartesian readouts; `frames` is (readout, counter)."""
    if shape == (1, 1):
        return {}
    frame = np.unique(frames, axis=0, return_inverse=True)[1].ravel()
    sampled = np.zeros((frame.max() + 1, *shape), bool)
    sampled[frame, kz, ky] = True
    facts = {"side lobe of a frame": float(np.median([side_lobes(one) for one in sampled]))}
    if len(sampled) > 1:
        facts["side lobe of all frames"] = float(side_lobes(sampled.sum(axis=0)))
    return facts


def _measures(score: Score) -> dict[str, float]:
    """The score's own errors, and beside them correlation, NRMSE and, for a map, bias."""
    inside = np.ones(score.truth.shape, bool) if score.scored is None else score.scored
    found, truth = (values[inside].astype(float) for values in (score.found, score.truth))
    measures = {"correlation": correlation(found, truth)}
    if truth.any():
        measures["nrmse"] = float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
    if score.scored is not None:
        measures["bias"] = np.mean(found - truth) / (truth.mean() if score.relative else 1)
    if not score.relative:
        measures["rmse"] = np.sqrt(np.mean((found - truth) ** 2))
    for name, error in score.errors.items():
        measures[re.sub(r"\W+", "_", name.lower())] = error
    return {name: float(value) for name, value in measures.items() if value is not None}


def _label(settings: Mapping[str, object]) -> str:
    shown = {key: "auto" if value is None else value for key, value in settings.items()}
    return ", ".join(f"{key}={value}" for key, value in shown.items())
