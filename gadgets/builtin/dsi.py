"""Completes q-space."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.images import make_image, with_grid_of
from gadgets.qspace import Collector, QSpace, Table, Volumes
from gadgets.qspace_prior import TrainingScan, learn, read_training
from gadgets.stream import Message, Notice, Progress, Resolved, Stream, pass_header
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.dsi.completion import CLOSED_FORMS, Completion, Method, attenuation, bright_voxels
from recon.dsi.lattice import Grid, Lattice, unit_vectors
from recon.dsi.linear import Sampling

_FEWEST_PAIRS, _FEW_PAIRS = 12, 30
_WORST_MISFIT, _WORST_ERROR = 0.35, 0.2
_CONTROL_BLOCK = 32  # Voxels between two reports of progress.


@dataclass(frozen=True, eq=False)
class _Scan:
    header: Header
    lattice: Lattice
    grid: Grid
    table: Table  # Of the volumes to make.
    points: NDArray  # (volume, 3): their points.
    voxels: int


@dataclass(frozen=True, kw_only=True)
class Dsi:
    """Fill in the points of q-space that were not measured, with one matrix for all voxels."""

    method: Method = setting("tikhonov", "focuss and wavelet_tv are slow, iterative controls")
    weight: float | None = setting(None, "Tikhonov's λ", minimum=1e-9, maximum=1e6)
    rank: int | None = setting(None, "Principal components for pca", minimum=1, maximum=1000)
    training: TrainingScan | None = setting(
        None, "A fully sampled scan (MRD) to learn from; auto simulates one", load=read_training
    )
    seed: int = setting(0, "Picks the training voxels", minimum=0, maximum=2**53)
    cache: bool = setting(True, "Keep what was learnt on disk, for the next scan")
    b_max: float | None = setting(
        None, "Where the full grid ends, if beyond the table", unit="s/mm²", minimum=1, maximum=1e7
    )
    keep_measured: bool = setting(True, "Leave measured volumes as they are; else denoise them")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        table = Table.of(header)
        collector, lattice = Collector(table), None
        for message in stream:
            if isinstance(message, Image):
                collector.add(message)
                lattice = lattice or table.lattice(message.head)  # Refuse shells at once.
            else:
                yield message
        if lattice is None or not collector.slices:
            return
        slices = [collector.slices[key] for key in sorted(collector.slices)]
        scan = self._scan(header, table, lattice, slices)
        pairs = scan.grid.pair_of(lattice.points)
        measured = [volumes.by_pair(pairs) for volumes in slices]
        completions = yield from self._completions(scan, measured)
        for volumes in slices:
            sampling, samples = measured.pop(0)
            yield from self._complete(scan, volumes, samples, completions[_pattern(sampling)])
            volumes.sums.clear()

    def _scan(self, header: Header, table: Table, lattice: Lattice, slices: list[Volumes]) -> _Scan:
        """The volumes to make are those listed, then any other points of the grid."""
        grid, listed = lattice.grid(self.b_max), {*map(tuple, lattice.points.tolist())}
        added = grid.points[[tuple(point) not in listed for point in grid.points.tolist()]]
        has_gaps = len({index for volumes in slices for index in volumes.sums}) < len(table)
        if has_gaps and len(np.unique(grid.pair_of(lattice.points))) == len(grid):
            added = added[:0]  # The header lists its full grid, be it half a sphere.
        b_values, directions = lattice.table(added)
        whole = Table(
            np.r_[table.b_values, b_values], np.r_[unit_vectors(table.directions), directions]
        )
        voxels = sum(int(np.prod(volumes.shape)) for volumes in slices)
        return _Scan(header, lattice, grid, whole, np.r_[lattice.points, added], voxels)

    def _completions(
        self, scan: _Scan, measured: list[tuple[Sampling, NDArray]]
    ) -> Generator[Message, None, dict[bytes, Completion]]:
        """Return a completion for each pattern of samples: one, unless slices lack volumes."""
        groups = defaultdict(list)
        for sampling, samples in measured:
            self._check(sampling, scan.grid)
            groups[_pattern(sampling)].append((sampling, samples))
        prior = yield from learn(
            scan.grid, scan.lattice, self.training, seed=self.seed, cache=self.cache
        )
        everywhere = bright_voxels(np.concatenate([_ends(samples) for _, samples in measured]))
        faintest, completions = attenuation(everywhere).min(), {}
        for pattern, members in sorted(groups.items(), key=lambda item: len(item[1])):
            sampling, pooled = members[0][0], np.concatenate([samples for _, samples in members])
            has_tissue = attenuation(pooled).max() >= faintest / 2
            completion = Completion.tuned(
                self.method,
                scan.grid,
                prior,
                sampling,
                bright_voxels(pooled) if has_tissue else prior.mean[None, sampling.pairs],
                weight=self.weight,
                rank=self.rank,
            )
            if has_tissue:
                yield from _report(completion, scan)
            else:  # Slices of air show no noise by themselves, and must stay masked.
                completion = replace(completion, deviation=faintest)
            completions[pattern] = completion
        return completions

    def _check(self, sampling: Sampling, grid: Grid) -> None:
        count = len(sampling.pairs) - 1
        if count < min(_FEWEST_PAIRS, len(grid) - 1):
            raise InputError(
                f"A slice has only {count} different diffusion-weighted points, counting q and -q "
                f"as one, but DSI needs at least {_FEWEST_PAIRS}. Check that the scan ran to its "
                "end, and that diffusionDimension names the counter of its volumes."
            )
        if self.method == "pca" and (self.rank or 0) > count:
            raise InputError(
                f"dsi.rank is {self.rank}, but only {count} different points were measured. "
                "Lower it, or leave it out."
            )

    def _complete(
        self, scan: _Scan, volumes: Volumes, samples: NDArray, completion: Completion
    ) -> Stream:
        unweighted = samples[:, 0]
        floor = max(4 * completion.deviation, 0.01 * unweighted.max())
        mask = (attenuation(samples) > floor) & (unweighted > 0)
        estimate = completion.closed_form(samples)
        if self.method not in CLOSED_FORMS:
            tissue = np.flatnonzero(mask)
            for start in range(0, len(tissue), _CONTROL_BLOCK):
                block = tissue[start : start + _CONTROL_BLOCK]
                estimate[block] = completion(samples[block])
                yield Progress(f"Slice {volumes.head['slice']}", start + len(block), len(tissue))
        header = with_grid_of(volumes.head, volumes.shape, scan.header)
        yield _image("magnitude", unweighted, volumes, header)
        for index, values in enumerate(self._volumes(scan, volumes, unweighted, estimate)):
            meta = {"BValue": scan.table.b_values[index], "BVector": scan.table.directions[index]}
            yield _image("dwi", values, volumes, header, index, meta)
        mask &= estimate[:, 0] > 0
        yield QSpace(
            head=volumes.head,
            header=header,
            mask=mask.reshape(volumes.shape),
            signals=estimate[mask] / estimate[mask, :1],
            grid=scan.grid,
            lattice=scan.lattice,
            scan_voxels=scan.voxels,
        )

    def _volumes(
        self, scan: _Scan, volumes: Volumes, unweighted: NDArray, estimate: NDArray
    ) -> Iterator[NDArray]:
        for index, pair in enumerate(scan.grid.pair_of(scan.points).tolist()):
            if self.keep_measured and pair == 0:
                yield unweighted
            elif self.keep_measured and index in volumes.sums:
                yield np.nan_to_num(volumes.sums[index] / volumes.counts[index])
            else:
                yield estimate[:, pair].clip(0)


def _pattern(sampling: Sampling) -> bytes:
    return sampling.pairs.tobytes() + sampling.counts.tobytes()


def _ends(samples: NDArray) -> NDArray:
    """Return (voxel, 2): the signal at b = 0, and the mean of the others."""
    return np.column_stack([samples[:, 0], samples[:, 1:].mean(axis=1)])


def _image(
    quantity: str,
    values: NDArray,
    volumes: Volumes,
    header: Header,
    index: int = 0,
    meta: dict | None = None,
) -> Image:
    counters, values = {"contrast": index, "repetition": 0}, values.reshape(volumes.shape)
    return make_image(
        quantity, "a.u.", values, header=header, head=volumes.head, counters=counters, meta=meta
    )


def _report(completion: Completion, scan: _Scan) -> Stream:
    error, sampled = completion.expected_error(), len(completion.sampling.pairs)
    facts: dict[str, object] = {
        "points": len(scan.grid.points),
        "pairs": len(scan.grid),
        "measured_pairs": sampled,
        "b_step": round(scan.lattice.b_step, 2),
        "b_max": round(scan.lattice.table(scan.grid.pairs)[0].max().item(), 2),
        "noise": completion.deviation,
        "misfit": completion.misfit,
    }
    if completion.method in CLOSED_FORMS:
        facts |= {**completion.choice, "expected_error": error}
    yield from (Resolved(name, value) for name, value in facts.items())
    if completion.misfit > _WORST_MISFIT:
        yield Notice(
            f"The measured volumes predict each other only to {completion.misfit:.0%}. Either they "
            "are very noisy, or the subject moved, or the b-values and directions are not in the "
            "order of the volumes. Check those before you use the maps."
        )
    if error > _WORST_ERROR or sampled < min(_FEW_PAIRS, len(scan.grid)):
        yield Notice(
            f"With {sampled} of {len(scan.grid)} points measured (q and -q as one) at this noise, "
            f"expect an error of {error:.0%} or more, and crossing fibres to be missed. Acquire "
            "more points, spread over all directions and radii."
        )
