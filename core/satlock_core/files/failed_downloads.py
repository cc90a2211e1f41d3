"""What a server sends in place of the file that was asked for: a web page, or an error in JSON."""

import json
import re
from pathlib import Path

from satlock_core.errors import InputError

_HEAD_BYTES = 10_000
_PAGE = re.compile(r"(\s|<[?!][^>]*>)*?<(!doctype\s+html|html|head|body|title|h1)\b", re.IGNORECASE)
_ERRORS = {"error", "errors"}
_EXPLANATIONS = {"message", "messages", "detail", "reason"}
_ABOUT_A_REPLY = {"status", "code", "type", "title", "instance", "header"}


def refuse_failed_download(data: bytes, source: Path, refusal: InputError) -> None:
    """Raise a plainer error than a reader's `refusal`, if the file is such a reply.

    This comes after the reader, since a page may hold element sets or reports that it can use.
    """
    head = data[:_HEAD_BYTES].decode("utf-8-sig", "replace")
    if _PAGE.match(head):
        raise InputError(
            f"{source}: this is a web page (HTML); download the file itself\n"
            f"  read as it is: {str(refusal).removeprefix(str(source)).lstrip(':, ')}"
        ) from None
    if _is_error(head):
        quoted = "".join(filter(str.isprintable, " ".join(head.split())))
        raise InputError(
            f"{source}: this is an error from the service, {quoted:.300}; download the file again"
        ) from None


def _is_error(text: str) -> bool:
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError):
        return False
    if isinstance(reply, list) and len(reply) == 1:
        [reply] = reply
    fields = {key.lower(): reply[key] for key in reply} if isinstance(reply, dict) else {}
    only_explains = fields.keys() <= _EXPLANATIONS | _ABOUT_A_REPLY
    return any(map(fields.get, _ERRORS | _EXPLANATIONS if only_explains else _ERRORS))
