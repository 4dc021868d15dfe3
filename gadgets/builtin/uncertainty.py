"""Uncertainty maps for the maps of ilt, and feedback for an adaptive scan."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.feedback import Feedback, LineErrors, SolvedSpectra, Summed
from gadgets.images import make_image
from gadgets.stream import Resolved, Stream
from gadgets.subspace import SignedCoefficients
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.subspace import uncertainty
from recon.subspace.design import Aim
from recon.subspace.maps import map_units

_MOST_NUMBERS = 1_000_000  # In a feedback event, which must fit into a text message.


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Send, for each map of ilt, the half-width of each voxel's 90 % interval."""

    enabled: bool = setting(True, "Make the uncertainty maps")
    noise: Literal["model", "scatter"] = setting(
        "model", "scatter takes its level from the maps, as a denoising reconstruction needs"
    )
    ringing: bool = setting(True, "Count Gibbs ringing; leave it out for filtered images")
    feedback: bool = setting(False, "Answer each preview with the event that steers a scan")

    def __call__(self, stream: Stream) -> Stream:
        readouts, lines, frame = 0, None, None
        for message in stream:
            if isinstance(message, Summed):
                readouts = message.readouts
            elif isinstance(message, LineErrors):
                lines = message
            elif isinstance(message, SolvedSpectra):
                if self.feedback if message.signal.preview else self.enabled:
                    frame = frame or _Frame(self, message, lines)
                    frame.add(message)
            else:
                if isinstance(message, SignedCoefficients):
                    yield from self._results(message, frame, readouts)
                    lines = frame = None
                yield message

    def _results(self, signal: SignedCoefficients, frame: "_Frame | None", readouts: int) -> Stream:
        if signal.preview:
            if self.feedback:
                yield frame.feedback(readouts) if frame else Feedback(readouts, {})
        elif self.enabled:
            units = map_units(signal.basis.axes)
            widths = frame.half_widths() if frame else np.zeros((0, len(units)))
            for (name, unit), values in zip(units.items(), widths.T, strict=True):
                yield self._image(name, unit, values, signal)
            if frame:
                yield Resolved("precision", frame.precision())

    def _image(self, name: str, unit: str, values: NDArray, signal: SignedCoefficients) -> Image:
        pixels = np.zeros(signal.mask.shape, np.float32)
        pixels[signal.mask] = values
        meta = {
            "UncertaintyOf": name,
            "Confidence": "0.9",
            "Meaning": f"Half-width of the 90 % interval about {name}",
            "Includes": "noise, sampling, bias of smoothing one voxel" + ", ringing" * self.ringing,
            "Excludes": "partial volume, errors of the model, bias shared with like voxels' mean",
        }
        header, head = signal.header, signal.head
        return make_image(f"{name}_uncertainty", unit, pixels, header=header, head=head, meta=meta)


class _Frame:
    """The error budget of one slice and repetition, in the units of its `SolvedSpectra`."""

    def __init__(
        self, settings: Uncertainty, first: SolvedSpectra, lines: LineErrors | None
    ) -> None:
        signal = self._signal = first.signal
        self._inverter, self._lines, self._names = first.inverter, lines, list(first.measures)
        self._measures = np.column_stack(list(first.measures.values()))
        covariance = lines.covariance / 2 if lines else signal.covariance  # Of the real part.
        self._covariance = covariance / first.unit**2
        self._image = np.moveaxis(signal.data, 0, -1) / np.float32(first.unit)
        self._places = np.argwhere(signal.mask)
        self._has_ringing = settings.ringing and not signal.preview
        self._by_scatter = settings.noise == "scatter"
        self._logarithms = slice(len(signal.basis.axes))  # The maps that are geometric means.
        shape = len(self._places), len(self._names)
        self._means, self._noise, self._ringing = np.zeros((3, *shape))
        self._totals = np.zeros(len(self._places))
        self._costs = np.zeros((len(self._names), *covariance.shape))

    def add(self, solved: SolvedSpectra) -> None:
        rows, spectra = solved.rows, solved.spectra
        slopes = uncertainty.sensitivities(self._inverter, spectra, solved.alphas, self._measures)
        self._means[rows] = uncertainty.means_of(spectra, self._measures)
        self._totals[rows] = spectra.sum(axis=1)
        self._noise[rows] = uncertainty.noise_variances(slopes, self._covariance)
        if self._has_ringing:
            place = self._image, self._places[rows], _resolution(self._signal.header)
            self._ringing[rows] = uncertainty.ringing_variances(slopes, *place)
        if self._signal.preview:
            # Every voxel counts alike, or the dim ones at the rim would steer the scan.
            alike = (slopes / np.sqrt(self._noise[rows, :, None] + 1e-12)).swapaxes(0, 1)
            self._costs += alike.mT @ alike

    def half_widths(self) -> NDArray:
        """Return (voxel, map), in each map's own units."""
        voxels = self._image[self._signal.mask].astype(float)
        solved = self._means, self._totals, self._measures
        bias = uncertainty.smoothing_bias(self._inverter, voxels, *solved)
        widths = uncertainty.HALF_WIDTH * np.sqrt(self._scaled_noise() + self._ringing + bias**2)
        widths[:, self._logarithms] *= np.exp(self._means[:, self._logarithms])
        return widths * (self._totals > 0)[:, None]

    def precision(self) -> dict[str, float]:
        """Return the median half-width from noise and sampling, which more shots would lower."""
        widths = uncertainty.HALF_WIDTH * np.sqrt(np.median(self._scaled_noise(), axis=0))
        return dict(zip(self._names, widths.tolist(), strict=True))

    def feedback(self, readouts: int) -> Feedback:
        if not self._lines:
            return Feedback(readouts, self.precision())
        measured = self._lines.measured.ravel()
        cost = np.tensordot(np.median(self._noise, axis=0), self._costs, 1)
        aim = Aim.build(self._signal.basis.vectors, self._lines.prior, measured, cost)
        # A line that is missing aliases, which the intervals do not show.
        precision = self.precision() if measured.all() else {}
        if aim.signals.size + aim.powers.size > _MOST_NUMBERS:
            return Feedback(readouts, precision)
        lists = aim.signals.round(8), aim.weights, aim.powers
        return Feedback(readouts, precision, *(values.tolist() for values in lists))

    def _scaled_noise(self) -> NDArray:
        if not self._by_scatter:
            return self._noise
        logarithms = self._means[:, self._logarithms], self._noise[:, self._logarithms]
        return self._noise * uncertainty.scatter_ratio(*logarithms, self._signal.mask)


def _resolution(header: Header) -> tuple[float, ...]:
    """Return the encoded voxel's size over the image's, (z, y, x)."""
    spaces = header.encoded, header.recon
    encoded, recon = (np.divide(space.fov, np.maximum(space.matrix, 1)) for space in spaces)
    return tuple(np.clip(encoded / np.where(recon > 0, recon, np.inf), 1, 4).tolist())
