"""DICOM MR images, one file a slice, with the header's patient and study."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from mrdio.header import Header
from spinline.output.display import display_range
from spinline.output.volumes import Volume, image_affine

_TOP = 32767  # Fits both signed and unsigned 16 bits, whichever a converter takes the pixels for.
# Attributes that must be present even when they are unknown.
_REQUIRED = (
    "ScanOptions",
    "MRAcquisitionType",
    "RepetitionTime",
    "EchoTime",
    "EchoTrainLength",
    "PositionReferenceIndicator",
    "Laterality",
)
_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")


def write_dicom(volumes: Sequence[Volume], header: Header, folder: Path) -> None:
    """Write one series for each volume, as folder/NAME/00001.dcm and so on."""
    study = _study(header)
    for number, volume in enumerate(volumes, start=1):
        values = volume.values()
        low, high = min(float(values.min()), 0.0), float(values.max())
        slope, intercept = float(_decimal((high - low) / _TOP or 1)), float(_decimal(low))
        pixels = np.rint((values - intercept) / slope).clip(0, _TOP).astype("<u2")
        dataset = _series(volume, values, number)
        dataset.update(study)
        dataset.RescaleSlope, dataset.RescaleIntercept = _decimal(slope), _decimal(intercept)
        (folder / volume.name).mkdir(parents=True)
        for instance, (frame, z, affine) in enumerate(_slices(volume), start=1):
            _place(dataset, affine)
            if "BValue" in volume.first.meta:
                _weigh(dataset, volume.frames[frame // len(volume.first.data)][0].meta)
            dataset.InstanceNumber, dataset.AcquisitionNumber = instance, frame + 1
            dataset.SOPInstanceUID = generate_uid(None)
            dataset.PixelData = pixels[frame, z].tobytes()
            dataset.save_as(folder / volume.name / f"{instance:05}.dcm", enforce_file_format=True)


def _slices(volume: Volume) -> Iterator[tuple[int, int, NDArray]]:
    """Yield the frame, slice and voxel-to-patient map of each plane of `volume.values()`."""
    frames = (slabs for slabs in volume.frames for _ in range(len(volume.first.data)))
    for frame, slabs in enumerate(frames):
        planes = ((image, z) for image in slabs for z in range(image.data.shape[1]))
        for index, (image, z) in enumerate(planes):
            affine = image_affine(image)
            affine[:3, 3] += z * affine[:3, 2]
            yield frame, index, affine


def _weigh(dataset: Dataset, meta: Mapping[str, str | list[str]]) -> None:
    dataset.DiffusionBValue = float(str(meta["BValue"]))
    dataset.DiffusionGradientOrientation = [float(value) for value in meta["BVector"]]


def _place(dataset: Dataset, affine: NDArray) -> None:
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    cosines = (affine[:3, :2] / spacing[:2]).T.ravel()
    dataset.ImagePositionPatient = [f"{value:.6f}" for value in affine[:3, 3]]
    dataset.ImageOrientationPatient = [f"{value:.9f}" for value in cosines]
    dataset.PixelSpacing = [_decimal(spacing[1]), _decimal(spacing[0])]
    dataset.SliceThickness = _decimal(spacing[2])


def _series(volume: Volume, values: NDArray, number: int) -> Dataset:
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    dataset.ImageType = ["DERIVED", "PRIMARY", "OTHER"]
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    for keyword in _REQUIRED:
        setattr(dataset, keyword, None)
    dataset.SeriesInstanceUID, dataset.SeriesNumber = generate_uid(None), number
    dataset.SeriesDescription = _text(volume.name, 64)
    dataset.ImageComments = "Made by spinline for research, not for diagnosis"
    dataset.Rows, dataset.Columns = values.shape[2:]
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    dataset.PixelRepresentation = 0
    dataset.RescaleType = _text(volume.units, 64) or "US"
    low, high = display_range(volume.name, values)
    dataset.WindowCenter = _decimal((low + high) / 2)
    dataset.WindowWidth = _decimal(high - low or 1)
    dataset.VOILUTFunction = "LINEAR_EXACT"  # The usual one allows no window narrower than 1.
    return dataset


def _study(header: Header) -> Dataset:
    def text(path: str, most: int = 64) -> str:
        return _text(header.text(path) or "", most)

    def digits(path: str, count: int) -> str:
        found = re.sub(r"[-:]", "", text(path))[:count]
        return found if len(found) == count and found.isdecimal() else ""

    def uid(path: str) -> str:
        is_valid = re.fullmatch(r"[012](\.(0|[1-9][0-9]*))+", text(path, 65))
        return text(path) if is_valid and len(text(path, 65)) <= 64 else generate_uid(None)

    study = Dataset()
    study.SpecificCharacterSet = "ISO_IR 192"
    study.PatientName = text("subjectInformation/patientName")
    study.PatientID = text("subjectInformation/patientID")
    study.PatientBirthDate = digits("subjectInformation/patientBirthdate", 8)
    sex = text("subjectInformation/patientGender").upper()
    study.PatientSex = sex if sex in ("M", "F", "O") else ""
    position = text("measurementInformation/patientPosition").upper()
    study.PatientPosition = position if position in _POSITIONS else ""
    study.StudyInstanceUID = uid("studyInformation/studyInstanceUID")
    study.FrameOfReferenceUID = uid("measurementInformation/frameOfReferenceUID")
    study.StudyDate = digits("studyInformation/studyDate", 8)
    study.StudyTime = digits("studyInformation/studyTime", 6)
    study.StudyID = text("studyInformation/studyID", 16)
    study.AccessionNumber = text("studyInformation/accessionNumber", 16)
    study.ReferringPhysicianName = text("studyInformation/referringPhysicianName")
    study.StudyDescription = text("studyInformation/studyDescription")
    study.ProtocolName = text("measurementInformation/protocolName")
    study.Manufacturer = text("acquisitionSystemInformation/systemVendor")
    study.InstitutionName = text("acquisitionSystemInformation/institutionName")
    study.SoftwareVersions = f"spinline {version('spinline')}"
    study.ContentDate, study.ContentTime = datetime.now().strftime("%Y%m%d %H%M%S").split()
    return study


def _text(text: str, most_bytes: int) -> str:
    """A backslash would split the value in two, and control characters are not allowed."""
    return re.sub(r"[\\\x00-\x1f]", " ", text).encode()[:most_bytes].decode(errors="ignore")


def _decimal(value: float) -> str:
    return format_number_as_ds(float(value))
