"""docs/protocol.md is what a device's maker builds from, so it must agree with the code."""

import ast
import re
from pathlib import Path
from typing import get_args

import msgpack
import pytest

from satlock_core.wire.messages import Ack, Message, decode, encode
from satlock_core.wire.serial_frames import frame

PAGE = (Path(__file__).parents[2] / "docs/protocol.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### `([\w-]+)`\n\n(.*?)(?=^##)", PAGE, re.M | re.S))
MESSAGES = {kind.model_fields["type"].default: kind for kind in get_args(Message)}
MSGPACK_TYPES = {
    "string": "str",
    "binary": "bin",
    "integer": "int",
    "number": "float",
    "boolean": "bool",
    "null": "nil",
    "array": "array",
    "object": "map",
}


def msgpack_type(field):
    if "anyOf" in field:
        return " or ".join(map(msgpack_type, field["anyOf"]))
    return MSGPACK_TYPES[field.get("format") or field.get("type", "object")]


def declared(schema):
    """Return each field's type, and whether it is optional."""
    return {
        name: (msgpack_type(field), name not in schema.get("required", ()))
        for name, field in schema["properties"].items()
        if name != "type"
    }


def documented(text):
    """Return each field's type and whether it is optional, for each table in the text."""
    row = r"^\| `(\w+)` \| (.+?) \| (Optional)?"
    return [
        {name: (kind, bool(optional)) for name, kind, optional in re.findall(row, table, re.M)}
        for table in text.split("\n\n")
        if table.startswith("| Field |")
    ]


def example(name):
    literal, digits = re.search(r"```\n(.*?)\n\n(.*?)```", SECTIONS[name], re.S).groups()
    return ast.literal_eval(literal), bytes.fromhex(digits)


def test_the_page_has_a_section_for_each_message_and_no_other():
    assert SECTIONS.keys() == MESSAGES.keys()


@pytest.mark.parametrize("name", MESSAGES)
def test_every_field_is_listed_with_its_type(name):
    schema = MESSAGES[name].model_json_schema()
    own, *_ = documented(SECTIONS[name]) or [{}]
    assert own == declared(schema)
    for nested in schema.get("$defs", {}).values():
        assert declared(nested) in documented(PAGE)


@pytest.mark.parametrize("name", MESSAGES)
def test_the_example_bytes_decode_to_what_the_page_says(name):
    fields, data = example(name)
    assert msgpack.unpackb(data[:-4]) == fields
    message = decode(data)
    assert type(message) is MESSAGES[name]
    assert encode(message) == data


def test_the_frame_explained_byte_by_byte_is_an_ack():
    digits = re.findall(r"^\| `((?:[0-9a-f]{2} ?)+)` \|", PAGE, re.M)
    assert decode(bytes.fromhex(" ".join(digits))) == Ack()


def test_the_serial_example_is_the_ping_in_a_slip_frame():
    digits = PAGE.partition("## On a serial line")[2].split("```")[1]
    assert bytes.fromhex(digits) == frame(example("ping")[1])
