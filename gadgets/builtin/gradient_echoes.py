"""Gathers a gradient-echo scan into one complex volume for each echo."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.images import COUNTERS
from gadgets.intake.grid import has_grid
from gadgets.kspace import KSpace
from gadgets.phase_images import complex_echoes
from gadgets.phase_volume import EchoVolume, Slab, Stack, voxel_of
from gadgets.recon_space import to_recon_space
from gadgets.stream import Message, Notice, Resolved, Stream, pass_header
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.cartesian.sampling import acceleration, extent, has_centre
from recon.fourier import to_image
from recon.qsm.coils import combine_echoes

_HERTZ_PER_TESLA_PPM = 42.577478
_TESLA = (0.001, 30)
_SHORTEST_LAST_ECHO = 0.2  # ms. Times that all lie below this are in seconds.
_VOLUME = ("repetition", "set", "phase")

_Echoes = tuple[Slab, NDArray, NDArray]  # The echoes' indices and (echo, z, y, x) images.


@dataclass(frozen=True, kw_only=True)
class GradientEchoes:
    """Combine coils with their phase kept, and stack slices, from k-space or from images.

    Images may be complex, magnitude and phase, or real and imaginary; contrast counts the echo.
    """

    te: tuple[float, ...] = setting((), "Echo times, in place of the header's", unit="ms")
    field_strength: float | None = setting(
        None, "B0, in place of the header's", unit="T", minimum=_TESLA[0], maximum=_TESLA[1]
    )
    turn: float | None = setting(
        None, "What 2π is in phase images, such as 4096 or 360; auto goes by wraps", minimum=1e-30
    )
    conjugate: bool = setting(False, "Negate the phase, if a higher field retards it")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        times, tesla = self._physics(header)
        yield Resolved("te", times.tolist())
        yield Resolved("field_strength", tesla)
        images: dict[tuple, dict[tuple, list[Image]]] = defaultdict(lambda: defaultdict(list))
        scanned: dict[tuple, list[_Echoes]] = defaultdict(list)
        for message in stream:
            if isinstance(message, KSpace):
                echoes = yield from _from_kspace(message, header)
                scanned[_volume_of(echoes[0])].append(echoes)
            elif isinstance(message, Image):
                slab = _slab_of(message, header)
                images[_volume_of(slab)][_order_of(slab)].append(message)
            else:
                yield message
        if scanned and images:
            yield Notice("The scan has both k-space and images. The images are left out.")
        for key in sorted(scanned or images):
            if scanned:
                slabs, indices, values = _joined(scanned.pop(key))
            else:
                groups = [group for _, group in sorted(images.pop(key).items())]
                slabs = [_slab_of(group[0], header) for group in groups]
                indices, values = yield from complex_echoes(groups, self.turn)
                values = combine_echoes(values)
            yield from self._volume(header, slabs, values, _times_of(indices, times), tesla)

    def _physics(self, header: Header) -> tuple[NDArray, float]:
        """Return the listed echo times and the field strength, neither of which is guessed."""
        times = np.array(self.te or header.numbers("sequenceParameters/TE"))
        tesla, faults = self.field_strength or _field_strength(header), []
        if not times.any():
            faults.append(
                "The scan gives no echo times. List them in ms with --te in `spinline import`, or "
                "with --set gradient_echoes.te=5,10,15."
            )
        if not tesla:
            faults.append(
                "The scan gives no usable field strength, which ppm needs. Give it in tesla with "
                "--field-strength in `spinline import`, or --set gradient_echoes.field_strength=3."
            )
        if faults:
            raise InputError(" ".join(faults))
        return times, tesla

    def _volume(
        self, header: Header, slabs: list[Slab], values: NDArray, times: NDArray, tesla: float
    ) -> Stream:
        voxel = yield from voxel_of(slabs, (values.shape[1] // len(slabs), *values.shape[2:]))
        if len({slab.counters["slice"] for slab in slabs}) < len(slabs):
            slabs = [replace(s, counters=s.counters | {"slice": n}) for n, s in enumerate(slabs)]
        order = np.argsort(times)
        yield EchoVolume(
            stack=Stack(header=header, slabs=slabs, voxel=voxel),
            images=values[order].conj() if self.conjugate else values[order],
            times=times[order],
            hertz_per_ppm=_HERTZ_PER_TESLA_PPM * tesla,
        )


def _field_strength(header: Header) -> float:
    """Return B0 in tesla, or 0. The frequency comes first, as a nominal 3 T can be 2.89 T."""
    hertz = header.number("experimentalConditions/H1resonanceFrequency_Hz") or 0
    nominal = header.number("acquisitionSystemInformation/systemFieldStrength_T") or 0
    both = (hertz / 1e6 / _HERTZ_PER_TESLA_PPM, nominal)
    usable = [tesla for tesla in both if _TESLA[0] <= tesla <= _TESLA[1]] or [0]
    if max(usable) > 1.1 * min(usable):
        raise InputError(
            f"The header's field strength is {nominal:g} T, but its frequency is that of "
            f"{both[0]:.3g} T. Give the right one with --set gradient_echoes.field_strength=TESLA."
        )
    return usable[0]


def _times_of(echoes: NDArray, listed: NDArray) -> NDArray:
    remedy = "List each echo's time in ms with --set gradient_echoes.te=5,10,15."
    if echoes.max() >= len(listed):
        raise InputError(
            f"The scan has {echoes.max() + 1} echoes, but {len(listed)} echo times. {remedy}"
        )
    if len(echoes) == 1 < len(listed):
        raise InputError(
            f"The scan has one echo, but {len(listed)} echo times. If another counter than "
            f"contrast has the echo, name it with --set prepare.tau2=COUNTER. Else: {remedy}"
        )
    times = listed[echoes]
    if times.min() <= 0 or times.max() < _SHORTEST_LAST_ECHO or len(set(times)) < len(times):
        raise InputError(
            f"The echo times {times[:12].tolist()} are not distinct, positive times in ms. {remedy}"
        )
    return times


def _slab_of(image: Image, header: Header) -> Slab:
    fov = tuple(image.head["field_of_view"][::-1].tolist())
    if not any(fov) and has_grid(header) and header.recon.matrix == image.data.shape[1:]:
        fov = header.recon.fov
    counters = {name: int(image.head[name]) for name in COUNTERS} | {"contrast": 0}
    return Slab(head=image.head, counters=counters, fov=fov)


def _volume_of(slab: Slab) -> tuple:
    return tuple(slab.counters[name] for name in _VOLUME)


def _order_of(slab: Slab) -> tuple:
    return slab.place(), slab.counters["slice"]


def _from_kspace(kspace: KSpace, header: Header) -> Generator[Message, None, _Echoes]:
    measured = list(kspace.contrasts())
    yield from _doubts([sampled for _, _, sampled in measured])
    coils = np.empty((len(kspace.data), len(measured), *_recon_shape(header)), np.complex64)
    for place, (_, data, _) in enumerate(measured):
        for coil, values in enumerate(data):
            coils[coil, place] = to_recon_space(to_image(values), header)
    slab = Slab(head=kspace.head, counters=kspace.counters(), fov=header.recon.fov)
    return slab, np.array([index for index, _, _ in measured]), combine_echoes(coils)


def _recon_shape(header: Header) -> tuple[int, ...]:
    depth, *plane = header.recon.matrix
    return (depth if header.encoded.matrix[0] > 1 else 1, *plane)


def _doubts(sampled: list[NDArray]) -> Iterator[Notice]:
    if not sampled or not all(map(has_centre, sampled)):
        raise InputError(
            "An echo has no signal at the centre of k-space. Check that the scan ran to its end, "
            "and the centre in the header's encodingLimits."
        )
    if max(map(acceleration, sampled)) > 1:
        raise InputError(
            "Lines are missing, and there is no calibration region from which to fill them in, so "
            "the phase is aliased. Acquire about 24 adjacent lines at the centre of k-space."
        )
    if len({str(extent(echo)[:2]) for echo in sampled}) > 1 or sampled[0].mean() < 0.5:
        yield Notice(
            "The echoes cover different parts of k-space, or under half of it, which blurs the "
            "phase. Check that the scan ran to its end."
        )


def _joined(parts: list[_Echoes]) -> tuple[list[Slab], NDArray, NDArray]:
    slabs, echoes, values = zip(*sorted(parts, key=lambda part: _order_of(part[0])), strict=True)
    if len({tuple(indices) for indices in echoes}) > 1:
        raise InputError("The slices have different echoes. Check that the scan ran to its end.")
    if len(slabs) > 1 and len(echoes[0]) == 1 and slabs[0].head["active_channels"] > 1:
        raise InputError(
            "With one echo and several coils, the phase of separate slices cannot be joined. Send "
            "the scanner's magnitude and phase images, or scan in 3D or with two echoes."
        )
    return list(slabs), echoes[0], np.concatenate(values, axis=1)
