"""Leaves identity out of results. Only what is known to be harmless is kept."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from mrdio.header import Header
from mrdio.messages import Image, MrdMessage
from spinline.reconstruction import Result

_KEPT = {
    "measurementInformation/patientPosition",
    "acquisitionSystemInformation/systemVendor",
    "acquisitionSystemInformation/systemModel",
    "acquisitionSystemInformation/systemFieldStrength_T",
    "acquisitionSystemInformation/relativeReceiverNoiseBandwidth",
    "acquisitionSystemInformation/receiverChannels",
    "experimentalConditions/H1resonanceFrequency_Hz",
    "encoding/encodedSpace",
    "encoding/reconSpace",
    "encoding/encodingLimits",
    "encoding/trajectory",
    "encoding/parallelImaging",
    *(
        f"sequenceParameters/{name}"
        for name in ("TR", "TE", "TI", "flipAngle_deg", "diffusionDimension", "diffusion")
    ),
}
_SCALING = ("Quantity", "Units", "RescaleSlope", "RescaleIntercept")


def anonymous_header(header: Header, user_names: Collection[str] = ()) -> Header:
    """Return the header's physics, and of its user parameters only those named."""
    return header.keeping(_KEPT, user_names)


def anonymous_input(messages: Iterable[MrdMessage]) -> Iterator[MrdMessage]:
    """Strip a scanner's images, which a chain may pass on, of attributes about the patient."""
    for message in messages:
        if isinstance(message, Image):
            meta = {key: message.meta[key] for key in _SCALING if key in message.meta}
            yield replace(message, meta=meta)
        else:
            yield message


def anonymous_result(result: Result) -> Result:
    """Return the result without patient, study, site, dates, measurement numbers or file names."""
    images = []
    for image in result.images:
        head = image.head.copy()
        head["measurement_uid"] = head["acquisition_time_stamp"] = 0
        images.append(replace(image, head=head))
    settings = {name: _without_files(values) for name, values in result.report.settings.items()}
    report = replace(result.report, settings=settings)
    return Result(anonymous_header(result.header), images, report)


def _without_files(settings: Mapping[str, object]) -> dict[str, object]:
    def names_a_file(value: object) -> bool:
        return isinstance(value, str) and (Path(value).suffix[1:2].isalpha() or "/" in value)

    return {key: "(a file)" if names_a_file(value) else value for key, value in settings.items()}
