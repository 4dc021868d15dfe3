"""A scan with spectral bins, between the stream's messages and the units of `recon.rpca`."""

import numpy as np

from gadgets.images import make_image
from gadgets.recon_space import to_recon_space
from gadgets.stream import Notice, Resolved, Stream
from gadgets.subspace import CoefficientImages, SubspaceSums
from mrdio.errors import InputError
from mrdio.header import Header
from recon.fourier import resize_centred, to_image
from recon.rpca import weights
from recon.rpca.admm import Model
from recon.rpca.finishing import Finish, Volumes
from recon.rpca.lines import Lines
from recon.rpca.slabs import sketch
from recon.rpca.unknowns import Unknowns
from recon.subspace.basis import PRECISION, Basis
from recon.subspace.gaps import inner_gaps

_SKETCH_STEPS = 30
_LINES_AT_ONCE = 64
_FEWEST_READOUTS = (0.35, 6.0)  # For each (ky, kz), without and with relaxation axes.


class BinScan:
    """The sums of one slab and repetition as `lines` whose signal level is 1."""

    def __init__(
        self, sums: SubspaceSums, header: Header, rank: int | None, rho: float | None
    ) -> None:
        self._sums, self._header, self.is_partial = sums, header, sums.preview
        self.has_relaxation = bool(sums.basis.axes)
        lines, peak = _as_lines(sums)
        has_signal = lines.rhs.any(axis=(1, 2, 3))
        self._live = np.isin(range(len(sums.counts)), np.nonzero(lines.sampled)[1][has_signal])
        self.live_bins = int(self._live.sum())
        counts = sums.counts.swapaxes(0, 1)[lines.sampled]
        level = weights.signal_level(lines, counts) or 1.0
        known = sums.noise or sums.residual()
        noise = max(known / peak if known else weights.estimate_noise(lines), PRECISION * level)
        self._unit, self._noise = peak * level, noise / level
        self.rho = rho or weights.rho_for(self._noise)
        lines.rhs[:] /= level
        self._unknowns = _unknowns(lines, sums.basis, self._noise, rank)
        self.lines = lines.transformed(self._unknowns.matrix)

    def findings(self) -> Stream:
        """Yield what was chosen from the data, and doubts about it."""
        yield Resolved("signal_level", self._unit)
        yield Resolved("noise", self._noise * self._unit)
        yield Resolved("rho", self.rho)
        yield Resolved("rank", len(self._unknowns.sizes))
        if not self.live_bins:
            yield Notice("Every sample of the scan is zero, and so is its image. Check the coils.")
        elif len(self._live) == 1:
            yield Notice(
                "The scan has one bin, so on- and off-resonance signal cannot be told apart, and "
                "the image is by compressed sensing alone. If it has more, name their counter "
                "with the setting prepare.bin."
            )
        elif empty := np.flatnonzero(~self._live).tolist():
            yield Notice(
                f"Bins {empty} (from 0) of {len(self._live)} have no data. The signal that they "
                "excite is missing, so the image is darker there. Check that the scan is complete."
            )
        yield from self._sampling_doubts()

    def _sampling_doubts(self) -> Stream:
        slices, height = self.lines.covered.shape
        if not resize_centred(self.lines.covered, (3, 5)).any():
            yield Notice(
                "No bin has a line at the centre of k-space, so the image's contrast is wrong. "
                "Check the centres in the header's encodingLimits, and that the scan is complete."
            )
        density = self._sums.counts.sum() / (slices * height)
        if density < (needed := _FEWEST_READOUTS[self.has_relaxation]):
            yield Notice(
                f"The sampling is too thin: all bins together have {density:.2g} readouts for each "
                f"(ky, kz), and about {needed:g} are needed. Expect blur, aliasing and biased "
                "values. Acquire more shots."
            )

    def require_full(self) -> None:
        """Refuse a scan whose bins have gaps."""
        covered = self.lines.covered
        wanted = (covered | inner_gaps(covered)).sum() * self.live_bins
        powers = np.linalg.eigvalsh(self.lines.gram)
        live = self._live[np.nonzero(self.lines.sampled)[1]]
        if (known := np.sum(live & (powers[:, 0] > 1e-6 * powers[:, -1]))) < wanted:
            raise InputError(
                f"rpca.method=pca splits a fully sampled scan, but only {known} of {wanted} lines "
                "of (bin, ky, kz) are measured in full. Set rpca.method=rpca."
            )

    def finish(self, homodyne: bool) -> Finish:
        return self._unknowns.finish(self.lines, homodyne=homodyne)

    def results(self, volumes: Volumes, *, preview: bool) -> Stream:
        """Yield the images of L and S, and the coefficients of their sum."""
        header, head = self._header, self._sums.head
        for name, part in (("on_resonance", volumes.low), ("off_resonance_signal", volumes.sparse)):
            image = np.abs(to_recon_space(part, header)) * self._unit
            yield make_image(name, "a.u.", image, header=header, head=head, preview=preview)
        sizes = self._unknowns.sizes * self._unit
        signal = to_recon_space(volumes.signal * sizes[:, None, None, None], header).real
        variance = weights.voxel_variance(self.lines, self._noise, self.rho) * sizes[0] ** 2
        yield CoefficientImages(
            head=head,
            data=signal[None, :, None].astype(np.complex64),
            noise=self._noise * self._unit,
            header=header,
            basis=self._unknowns.own_basis(),
            covariance=variance * np.eye(len(sizes)),
            preview=preview,
        )


def _unknowns(lines: Lines, basis: Basis, noise: float, rank: int | None) -> Unknowns:
    if basis.rank == 1:
        return Unknowns(basis, np.ones((1, 1)), np.ones(1))
    first = Unknowns.of_lines(lines, basis, noise)
    model = Model(sparse=weights.SPARSE, local=weights.LOCAL, rho=weights.rho_for(noise))
    volumes = sketch(lines.transformed(first.matrix), model, first.finish(lines), _SKETCH_STEPS)
    return first.of_pools(volumes.signal, rank)


def _as_lines(sums: SubspaceSums) -> tuple[Lines, float]:
    """Return the measured lines over their largest value, which keeps squares in range, and it."""
    sampled = sums.counts.swapaxes(0, 1) > 0
    bins, kz, ky = np.nonzero(sums.counts)
    order = np.lexsort((ky, bins, kz))
    peak = float(np.abs(sums.data).max()) or 1.0
    coils, rank, _, width = sums.data.shape
    rhs = np.empty((len(order), width, rank, coils), np.complex64)
    for start in range(0, len(order), _LINES_AT_ONCE):
        part = to_image(sums.data[:, :, order[start : start + _LINES_AT_ONCE]], (-1,))
        rhs[start : start + _LINES_AT_ONCE] = part.transpose(2, 3, 1, 0) / np.float32(peak)
    return Lines(sampled, sums.gram.swapaxes(0, 1)[sampled], rhs), peak
