"""The XML and key-value notation (KVN) that CCSDS orbit messages share."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from satlock_core.errors import InputError

KVN_LINE = re.compile(r"\s*(\w+)\s*=(.*)")


def xml_segments(text: str, source: object) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield each segment of an XML message, after its place for error messages."""
    if re.search("<!(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError(
            f"{source}: has a DOCTYPE, as a web page does and an orbit message does not; "
            "download it again"
        )
    try:
        # Some of CelesTrak's files use the xsi prefix without declaring it.
        root = ElementTree.fromstring(re.sub(r'\sxsi:\w+="[^"]*"', "", text.lstrip()))
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: not valid XML ({error}); download it again") from None
    for count, segment in enumerate((node for node in root.iter() if tag(node) == "segment"), 1):
        yield f"{source}, segment {count}", segment


def tag(node: ElementTree.Element) -> str:
    return node.tag.rpartition("}")[2].lower()
