"""An image's meta attributes as XML."""

import re
from collections.abc import Mapping
from xml.etree import ElementTree

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from mrdio.errors import InputError

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def meta_to_xml(meta: Mapping[str, str | list[str]]) -> bytes:
    """Return pure ASCII, which every reader takes."""
    root = ElementTree.Element("ismrmrdMeta")
    for name, values in meta.items():
        entry = ElementTree.SubElement(root, "meta")
        listed = values if isinstance(values, list) else [values]
        for tag, text in [("name", name), *(("value", value) for value in listed)]:
            ElementTree.SubElement(entry, tag).text = _NOT_IN_XML.sub("\ufffd", str(text))
    return b'<?xml version="1.0"?>' + ElementTree.tostring(root, "us-ascii")


def meta_from_xml(xml: bytes) -> dict[str, str | list[str]]:
    """Return the attributes; one with a single value is text, not a list."""
    xml = xml.split(b"\0")[0].strip()
    try:
        entries = fromstring(xml).iterfind("meta") if xml else ()
    except (ElementTree.ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise InputError(
            f"An image's attributes are not plain XML ({error}). Check the program that wrote it."
        ) from error
    meta: dict[str, str | list[str]] = {}
    for entry in entries:
        values = [value.text or "" for value in entry.iterfind("value")]
        meta[entry.findtext("name", "")] = values[0] if len(values) == 1 else values
    return meta
