"""Mean elements from CelesTrak, whose policy is to stop at any refusal and tell a person."""

import json
import math
import re
from pathlib import Path

from satlock.fetching.cache import Cache
from satlock.fetching.old_files import check_age
from satlock.fetching.service import Query, Reply, Service, as_temporary_file
from satlock_core.errors import InputError, SatlockError
from satlock_core.times import DAY_S
from satlock_world.orbits.constellation import load_satellites, read_orbits
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.selection import catalogue_number
from satlock_world.scenario.scenario import Scenario

_FRESH_S = 7200  # its data changes no more often
_MOST_REQUESTS = 20
_OLDEST_S = 7 * DAY_S
_NOT_UPDATED = "GP data has not updated"
_STOP_ADVICE = "CelesTrak blocks those who retry, so mend the cause and then add --resume"
_GROUP_ADVICE = "end --elements-url with a group, like ?GROUP=iridium-NEXT"
# OMM, since catalogue numbers from 100000 have no TLE.
_FORMAT = {"FORMAT": "JSON"}


def elements_queries(service: Service, path: Path, select: tuple[str, ...]) -> list[Query]:
    """Return queries for what the URL names, or else `select`, or else the file's satellites."""
    if {"CATNR", "GROUP", "NAME", "INTDES"} & {name.upper() for name in service.query}:
        return [_FORMAT]
    if not select and path.is_file() and path.stat().st_size:
        select = tuple(str(orbit.number or orbit.name) for orbit in read_orbits(path))
    wanted = dict.fromkeys(_search(pattern, path) for pattern in select)
    if not wanted:
        raise InputError(f"{path}: which satellites? Give `select`, or {_GROUP_ADVICE}")
    if len(wanted) > _MOST_REQUESTS:
        raise InputError(
            f"{path}: {len(wanted)} requests exceed the limit of {_MOST_REQUESTS}; {_GROUP_ADVICE}"
        )
    return [{key: value} | _FORMAT for key, value in wanted]


def elements(
    service: Service, cache: Cache, queries: list[Query], path: Path, planned: Scenario
) -> tuple[str | None, str]:
    """Return the file's new text, or None to keep it, and `fetched`, `cached` or `not updated`."""
    texts, outcomes = zip(*(_answer(service, cache, query, path) for query in queries), strict=True)
    if not all(texts):
        try:
            old_elements_age_s(planned)
        except InputError:
            raise SatlockError(
                f"{service.name} has no update since this address last asked, and no usable "
                "copy is here; try again in two hours"
            ) from None
        return None, "not updated"
    # Two patterns may find one satellite.
    entries = dict.fromkeys(json.dumps(entry) for text in texts for entry in json.loads(text))
    merged = "[\n" + ",\n".join(entries) + "\n]\n"
    with as_temporary_file(merged, service, path) as file:
        load_satellites(planned.changed(constellation=planned.constellation.changed(file=file)))
    return merged, next(o for o in ("fetched", "not updated", "cached") if o in outcomes)


def old_elements_age_s(planned: Scenario) -> float:
    """Return the age of the oldest selected epoch, or raise InputError if no plan should use it."""
    mean = [orbit for orbit in load_satellites(planned) if isinstance(orbit, Elements)]
    oldest = min(mean, key=lambda elements: elements.epoch_ms)
    age_s = max(0, planned.start_ms - oldest.epoch_ms) / 1000
    return check_age(f"the orbit of {oldest.name}", age_s, _OLDEST_S)


def _search(pattern: str, path: Path) -> tuple[str, str]:
    """Return the parameter and the value that find the satellites of one `select` pattern.

    NAME finds any name that contains the text, and `select` then narrows the file.
    """
    if (number := catalogue_number(pattern)) is not None:
        return "CATNR", str(number)
    if not (text := max((part.strip() for part in re.split(r"[*?]", pattern)), key=len)):
        raise InputError(f"{path}: select {pattern!r} has no name to ask for; {_GROUP_ADVICE}")
    return "NAME", text.upper()


def _answer(service: Service, cache: Cache, query: Query, path: Path) -> tuple[str, str]:
    """Return a query's reply and outcome. The text is empty with no update and no earlier reply."""
    text = cache.reply(service, query, _FRESH_S)
    if text is not None and (not text or _is_list(text)):
        return text, "cached"
    cache.require_not_stopped(service, math.inf, _STOP_ADVICE)
    reply = service.get(query)
    if reply.status in (200, 403) and reply.text.lstrip().startswith(_NOT_UPDATED):
        text = cache.reply(service, query, math.inf) or ""
        text, outcome = text if _is_list(text) else "", "not updated"
    else:
        try:
            _check(reply, service, path)
        except SatlockError as error:
            asked = " ".join(f"{key}={value}" for key, value in query.items())
            cache.stop(service, f"{error} (to {asked})")
            raise SatlockError(f"{error} (to {asked}); {_STOP_ADVICE}") from None
        text, outcome = reply.text, "fetched"
    cache.keep(service, query, text)
    return text, outcome


def _check(reply: Reply, service: Service, path: Path) -> None:
    """Raise SatlockError unless the reply holds orbits that can be read."""
    if reply.status != 200 or not _is_list(reply.text):
        raise SatlockError(service.describe(reply))
    with as_temporary_file(reply.text, service, path) as file:
        read_orbits(file)


def _is_list(text: str) -> bool:
    try:
        return isinstance(json.loads(text), list)
    except (ValueError, RecursionError):
        return False
