import numpy as np

from gadgets.builtin.dictionary import Dictionary
from gadgets.builtin.match import Match
from gadgets.fingerprints import FingerprintDictionary, Fingerprints
from gadgets.stream import Notice, Resolved
from mrdio.messages import Image
from mrdio.standard import IMAGE_HEAD
from tests.scans import scan_header

COARSE = {"step": 12.0, "t1_range": (200.0, 3000.0), "t2_range": (20.0, 400.0)}
HEAD = np.zeros((), IMAGE_HEAD)


def header_for(plan, **changes):
    """Return the header of a schedule. A change of None leaves that list out."""
    lists = {"TR": plan.tr, "TE": plan.te, "TI": [plan.ti], "flipAngle_deg": plan.flip_angles}
    user = {"name": "mrf_sequence", "value": plan.sequence}
    return scan_header((1, 8, 8)).replacing(
        {
            "encoding/encodingLimits/contrast": {"minimum": 0, "maximum": plan.frames - 1},
            "sequenceParameters": {
                name: list(values)
                for name, values in (lists | changes).items()
                if values is not None
            },
            "userParameters": {"userParameterString": user},
        }
    )


def built(header, **settings):
    (made,) = of_kind(Dictionary(**settings)(iter([header])), FingerprintDictionary)
    return made


def of_kind(messages, kind):
    return [message for message in messages if isinstance(message, kind)]


def fingerprints(dictionary, signals, **fields):
    """Return the message of one row of voxels with these signals, (voxel, frame)."""
    data = (signals @ dictionary.basis.conj()).T[:, None, None]
    fields = {"mask": np.ones(data.shape[1:], bool)} | fields
    header = scan_header(data.shape[1:])
    return Fingerprints(head=HEAD, header=header, dictionary=dictionary, data=data, **fields)


def matched(*messages, **settings):
    """Return the maps by quantity, the warnings, and what was recorded."""
    sent = list(Match(**settings)(iter(messages)))
    maps = {image.meta["Quantity"]: image.data.ravel() for image in of_kind(sent, Image)}
    recorded = {message.name: message.value for message in of_kind(sent, Resolved)}
    return maps, " ".join(notice.text for notice in of_kind(sent, Notice)), recorded
