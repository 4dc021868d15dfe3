"""The files that `spinline invert` writes."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry import Exchange, Spectrum
from recon.relaxometry.exchange import quadrant_fractions
from recon.relaxometry.kernels import QUANTITIES
from spinline.nmr.analysis import Analysis
from spinline.nmr.figure import exchange_figure, spectrum_figure
from spinline.output.folder import staged, write_run

SPECTRUM_FORMAT_VERSION = 1
_DPI = 200


def write_analysis(analysis: Analysis, folder: Path, source: dict[str, object]) -> None:
    """Write the results; with mixing times, the main spectrum is that of the longest."""
    spectrum = analysis.spectra[-1]
    record = {
        **source,
        "settings": asdict(analysis.settings),
        "warnings": analysis.warnings,
        "alpha": spectrum.alpha,
        "relative_residual": spectrum.relative_residual,
        "noise": spectrum.noise,
        "inversion_factor": spectrum.inversion_factor,
        "phase_degrees": np.degrees(spectrum.phase),
        "ranks": spectrum.ranks,
        "samples": spectrum.samples.values.size,
        "axes": _axis_names(spectrum),
        "total_amplitude": spectrum.amplitudes.sum(),
        "geometric_means": spectrum.geometric_means,
    }
    arrays: dict = {f"axis{order + 1}": grid for order, grid in enumerate(spectrum.grids)}
    with staged(folder) as stage:
        if analysis.exchange and analysis.mixing_times is not None:
            arrays["mixing_times"] = analysis.mixing_times
            arrays["spectra"] = np.stack([each.amplitudes for each in analysis.spectra])
            record["exchange"] = _write_exchange(
                analysis.exchange, analysis.spectra, analysis.mixing_times, stage
            )
        np.savez(
            stage / "spectrum.npz",
            spectrum=spectrum.amplitudes,
            kernels=spectrum.kernels,
            format_version=SPECTRUM_FORMAT_VERSION,
            **arrays,
        )
        _write_tables(spectrum, stage)
        spectrum_figure(spectrum).savefig(stage / "spectrum.png", dpi=_DPI)
        write_run(stage, record)


def summary(analysis: Analysis) -> str:
    """Return the main numbers as a few lines for a terminal."""
    spectrum, exchange = analysis.spectra[-1], analysis.exchange
    lines = [f"Residual {spectrum.relative_residual:.2%}, alpha {spectrum.alpha:.3g}"]
    if spectrum.inversion_factor is not None:
        lines[0] += f", inversion factor {spectrum.inversion_factor:.3f}"
    for peak in spectrum.peaks[:10]:
        means = zip(_axis_names(spectrum), peak.geometric_mean, strict=True)
        lines.append(f"{peak.fraction:7.1%} at " + ", ".join(f"{n} {v:.4g}" for n, v in means))
    if exchange:
        lines.append(
            f"Exchange rate {exchange.rate:.3g} +/- {exchange.rate_error:.1g} per second, "
            f"site a {exchange.fraction:.1%}"
        )
    return "\n".join(lines)


def _axis_names(spectrum: Spectrum) -> list[str]:
    """Return names such as "T1 (ms)", numbered by axis where two would be the same."""
    quantities = [QUANTITIES[kernel] for kernel in spectrum.kernels]
    names = []
    for order, (name, unit) in enumerate(quantities, start=1):
        number = f"_{order}" if quantities.count((name, unit)) > 1 else ""
        names.append(f"{name}{number} ({unit.replace('²', '2')})")
    return names


def _write_tables(spectrum: Spectrum, stage: Path) -> None:
    names = _axis_names(spectrum)
    cells = [*np.meshgrid(*spectrum.grids, indexing="ij"), spectrum.amplitudes]
    _write_csv(
        stage / "spectrum.csv", [*names, "amplitude"], zip(*map(np.ravel, cells), strict=True)
    )
    _write_csv(
        stage / "peaks.csv",
        ["peak", "fraction", "amplitude", *names, *(f"summit {name}" for name in names)],
        (
            [number, peak.fraction, peak.amplitude, *peak.geometric_mean, *peak.summit]
            for number, peak in enumerate(spectrum.peaks, start=1)
        ),
    )


def _write_exchange(
    exchange: Exchange, spectra: list[Spectrum], times: NDArray, stage: Path
) -> dict[str, object]:
    boundary = float(np.sqrt(np.prod(exchange.sites)))
    measured = np.stack([quadrant_fractions(spectrum, boundary) for spectrum in spectra])
    peaks = ["aa", "ab", "ba", "bb"]
    columns = [times, measured.reshape(-1, 4), exchange.peak_fractions(times).reshape(-1, 4)]
    _write_csv(
        stage / "exchange.csv",
        ["mixing_time (ms)", *peaks, *(f"model {peak}" for peak in peaks)],
        np.column_stack(columns),
    )
    exchange_figure(exchange, times, measured).savefig(stage / "exchange.png", dpi=_DPI)
    record = {**asdict(exchange), "rate_ab": exchange.rate_ab, "rate_ba": exchange.rate_ba}
    del record["warnings"]
    return record


def _write_csv(path: Path, names: Sequence[str], rows: Iterable[Iterable[float]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows([f"{value:.8g}" for value in row] for row in rows)
