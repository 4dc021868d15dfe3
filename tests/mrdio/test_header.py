import pytest

from mrdio.errors import InputError
from mrdio.header import Header, Limit, Space
from mrdio.standard import ismrmrd

SPACE = {"matrixSize": {"x": 64, "y": 48, "z": 1}, "fieldOfView_mm": {"x": 200, "y": 150, "z": 5}}
TREE = {
    "subjectInformation": {"patientName": "Ærø <&> 試料"},
    "experimentalConditions": {"H1resonanceFrequency_Hz": 127730000},
    "encoding": {
        "encodedSpace": SPACE,
        "reconSpace": SPACE,
        "encodingLimits": {"kspace_encoding_step_1": {"minimum": 0, "maximum": 47, "center": 24}},
        "trajectory": "cartesian",
    },
    "sequenceParameters": {"TE": [5.0, 10.0], "TI": [100.0]},
}
HEADER = Header.build(TREE, {"kernel1": "ir", "b": [0.0, 1000.0], "bins": 8})


def test_a_built_header_is_ascii_and_opens_in_the_ismrmrd_package():
    parsed = ismrmrd.xsd.CreateFromDocument(HEADER.xml.encode("ascii"))

    assert parsed.subjectInformation.patientName == "Ærø <&> 試料"
    assert parsed.sequenceParameters.TE == [5, 10]
    assert [one.value for one in parsed.userParameters.userParameterDouble] == [0, 1000]


@pytest.mark.parametrize(
    "xml",
    [
        HEADER.xml + "\0",
        HEADER.xml.encode("utf-16"),
        HEADER.xml.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', ""),
        HEADER.xml.replace("<x>64<", "<x> 64.0 <"),
        HEADER.xml.replace("cartesian", "Cartesian"),
        HEADER.xml.replace("<encoding>", "<novelty>1</novelty><encoding>"),
        HEADER.replacing({"encoding/reconSpace": []}).xml,
        HEADER.xml.replace(">200<", ">0.2<").replace(">150<", ">0.15<").replace(">5<", ">0.005<"),
    ],
)
def test_other_writers_habits_read_the_same(xml):
    header = Header(xml)

    assert header.encoded == header.recon == Space((1, 48, 64), (5, 150, 200))
    assert header.limit("kspace_encode_step_1") == Limit(0, 47, 24)
    assert header.limit("set") is None
    assert header.trajectory == "cartesian"
    assert (header.user_text("kernel1"), header.user_numbers("b")) == ("ir", [0, 1000])


def test_replacing_keeps_the_place_and_leaves_the_original():
    changed = HEADER.replacing({"sequenceParameters/TE": [1, 2, 3]})

    assert "<TE>1</TE><TE>2</TE><TE>3</TE><TI>" in changed.xml
    assert HEADER.numbers("sequenceParameters/TE") == [5, 10]


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        ("Dummy XML header", "not plain XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "not plain XML"),
        ("<a>" * 40 + "</a>" * 40, "deeper than 32"),
        ("<ismrmrdHeader/>", "no usable encoding/encodedSpace/matrixSize"),
        (HEADER.xml.replace("<x>64<", "<x>wide<"), "'wide', which is not a number"),
    ],
)
def test_a_bad_header_is_refused_with_its_cause(xml, message):
    with pytest.raises(InputError, match=message):
        _ = Header(xml).encoded
