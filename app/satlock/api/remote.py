"""Talking to running controllers, one or a fleet of them, and asking how they stand.

A fleet's controllers are asked at the same time, so one that is silent holds up no other.
"""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self, TypeVar

from satlock.results.picture import Picture
from satlock_core.errors import InputError, SatlockError, SatlockWarning, suggest
from satlock_core.wire.addresses import SPOOL, Addresses, split_addresses
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import Connection, NoAnswer, Wire, ask_status, request
from satlock_core.wire.fleet_status import merge_statuses
from satlock_core.wire.keys import Credentials, read_credentials
from satlock_core.wire.messages import Done, Message, Overview, OverviewRequest, Status

if TYPE_CHECKING:
    from satlock_core.spool.ground import GroundSpool

T = TypeVar("T")
Key = str | Path | None
TIMEOUT_S = 10.0


class Outcome(NamedTuple):
    """What became of a request at one controller."""

    address: str
    satellite: str
    """The satellite that the controller is on board, if it has said so."""
    result: Literal["done", "queued", "skipped", "failed"]
    detail: str

    def __str__(self) -> str:
        return f"{self.result.capitalize()}: {_name(self.satellite, self.address)}: {self.detail}"


class FleetReply(str):
    """What several controllers did, in words with a line for each, and as their `outcomes`."""

    outcomes: tuple[Outcome, ...]

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Self:
        reply = cls("\n".join(map(str, outcomes)))
        reply.outcomes = tuple(outcomes)
        return reply


class Queued(str):
    """The words for a request that waits in a spool, and that no controller has carried out yet."""


class OutageReply(str):
    """The words for an outage that was carried out, with the mounts that could not be told."""

    untold: tuple[str, ...]
    """The stations whose mounts may still follow a contact in the outage."""
    at_station = False
    """The station's own process answered, and not a controller."""


class FleetError(SatlockError):
    """A request failed at some of several controllers. The others may have carried it out."""

    def __init__(self, reply: FleetReply) -> None:
        super().__init__(reply)
        self.outcomes = reply.outcomes


class Skipped(SatlockError):
    """A request does not concern this controller, which is no failure if it concerns another."""


class Remote:
    """One controller. It is a `Wire` for as long as `Fleet.each` runs a job on it."""

    def __init__(self, address: str, credentials: Credentials | None, timeout_s: float) -> None:
        self.address, self._credentials, self._timeout_s = address, credentials, timeout_s
        self.satellite = ""
        self.is_abandoned = False
        """The caller was interrupted, so nothing more may be sent."""
        self.spool = _open_spool(address, credentials)

    @property
    def name(self) -> str:
        return _name(self.satellite, self.address)

    def run(self, job: Callable[[Self], T]) -> T:
        if self.spool:
            return job(self)
        with Connection(self.address, self._credentials, self._timeout_s) as self._wire:
            return job(self)

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        if self.is_abandoned:
            raise SatlockError("the request was interrupted")
        return (self.spool or self._wire).exchange(frames)

    def status(self, *, pools: bool = False) -> Status:
        """Ask for the status, and remember which satellite the controller is on board."""
        found = ask_status(self, pools=pools)
        self.satellite = found.satellite
        return found

    def status_if_any(self, *, pools: bool = False) -> Status | None:
        """Return the status, or None for a spool to which none has come down yet."""
        try:
            return self.status(pools=pools)
        except NoAnswer:
            if self.spool:
                return None
            raise

    def obey(self, message: Message) -> str:
        """Have the controller carry out a request, and return what it did or that it is queued."""
        if self.spool:
            return Queued(self.spool.send(message))
        done = request(self, message, Done)
        if done.untold is None:
            return done.detail
        reply = OutageReply(done.detail)
        reply.untold = done.untold
        return reply


def _open_spool(address: str, credentials: Credentials | None) -> "GroundSpool | None":
    if not address.startswith(SPOOL):
        return None
    from satlock_core.spool.ground import GroundSpool

    return GroundSpool(address, credentials)


class Fleet:
    """The controllers at a list of addresses. A fleet of one answers and fails as it does alone."""

    def __init__(self, to: Addresses, key: Key, timeout_s: float | None = None) -> None:
        credentials, timeout_s = read_credentials(key), timeout_s or TIMEOUT_S
        self.remotes = [Remote(one, credentials, timeout_s) for one in split_addresses(to)]

    @property
    def is_one(self) -> bool:
        return len(self.remotes) == 1

    def each(
        self, job: Callable[[Remote], T]
    ) -> tuple[dict[Remote, T], dict[Remote, SatlockError]]:
        """Run a job on every controller at once, and return its results and its failures."""
        if self.is_one:
            return {remote: remote.run(job) for remote in self.remotes}, {}
        results: dict[Remote, T] = {}
        failures: dict[Remote, SatlockError] = {}
        unexpected: list[Exception] = []

        def run(remote: Remote) -> None:
            try:
                results[remote] = remote.run(job)
            except SatlockError as error:
                failures[remote] = error
            except Exception as error:
                unexpected.append(error)

        # A pool's threads would keep an interrupted command alive until their timeouts.
        threads = [threading.Thread(target=run, args=(one,), daemon=True) for one in self.remotes]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        except BaseException:
            for remote in self.remotes:
                remote.is_abandoned = True
            raise
        if unexpected:
            raise unexpected[0]
        return self._in_order(results), self._in_order(failures)

    def all(self, job: Callable[[Remote], T]) -> dict[Remote, T]:
        """Run a job on every controller, and raise unless each of them answers."""
        results, failures = self.each(job)
        require_answers(failures)
        return results

    def order(self, job: Callable[[Remote], str]) -> str:
        """Have each controller carry out a job, and return what they did.

        Raise FleetError if any failed, or else InputError if the job concerned none.
        """
        if self.is_one:
            return self.remotes[0].run(job)
        done, failures = self.each(job)
        outcomes = []
        for remote in self.remotes:
            about = remote.address, remote.satellite
            if remote in done:
                outcomes.append(Outcome(*about, "queued" if remote.spool else "done", done[remote]))
            elif isinstance(failures[remote], Skipped):
                outcomes.append(Outcome(*about, "skipped", str(failures[remote])))
            else:
                outcomes.append(Outcome(*about, "failed", str(failures[remote])))
        reply = FleetReply.of(outcomes)
        if not done and all(isinstance(one, Skipped | InputError) for one in failures.values()):
            raise InputError(f"no controller could act on that\n{reply}")
        if any(one.result == "failed" for one in outcomes):
            raise FleetError(reply)
        return reply

    def on_board(self, satellite: str) -> Remote:
        """Return the controller that is on board a satellite. The others need not answer."""
        statuses, failures = self.each(Remote.status)
        require_different_satellites(statuses)
        for remote in statuses:
            if remote.satellite == satellite:
                return remote
        require_answers(failures)
        known = [remote.satellite for remote in statuses if remote.satellite]
        advice = suggest(satellite, known) if known else "give the controller's address alone"
        raise InputError(f"no controller there is on board {satellite!r}; {advice}")

    def _in_order(self, found: dict[Remote, T]) -> dict[Remote, T]:
        return {remote: found[remote] for remote in self.remotes if remote in found}


def _name(satellite: str, address: str) -> str:
    return f"{satellite} at {address}" if satellite else address


def require_answers(failures: Mapping[Remote, SatlockError]) -> None:
    """Raise one error that names every controller that failed, if any did."""
    if failures:
        is_input = any(isinstance(error, InputError) for error in failures.values())
        lines = (
            str(error) if remote.address in str(error) else f"{remote.name}: {error}"
            for remote, error in failures.items()
        )
        raise (InputError if is_input else SatlockError)("\n".join(lines))


def require_different_satellites(statuses: Mapping[Remote, Status]) -> None:
    """Raise if two addresses answer for one satellite, since its key would be counted twice."""
    seen: dict[str, Remote] = {}
    for remote, found in statuses.items():
        if found.satellite and (first := seen.setdefault(found.satellite, remote)) is not remote:
            raise InputError(
                f"{first.address} and {remote.address} are both on board {found.satellite}; "
                "name each satellite's controller once"
            )


def status(
    to: Addresses, *, key: Key = None, pools: bool = False, timeout_s: float = 5.0
) -> Status:
    """Return the status of the controller at an address. With `pools`, it lists every pool too.

    `key` is the path of a secret key, for a controller that asks for one. Satellites' own
    controllers may be named together, with commas between. Their ledgers then add up.
    From `spool:DIR` it is the last status that came down, and its `spools` say how old that is.
    """
    statuses = Fleet(to, key, timeout_s).all(lambda remote: remote.status(pools=pools))
    require_different_satellites(statuses)
    return merge_statuses({remote.address: found for remote, found in statuses.items()})


def survey(
    to: Addresses, key: Key, timeout_s: float, *, pools: bool
) -> tuple[Picture, dict[Remote, SatlockError]]:
    """Return a picture of the controllers that answer, and the errors of those that do not."""

    def ask(remote: Remote) -> tuple[Status, Overview]:
        found = remote.status(pools=pools)
        return found, ask_overview(remote, found)

    answers, failures = Fleet(to, key, timeout_s).each(ask)
    if not answers:
        require_answers(failures)
    require_different_satellites({remote: found for remote, (found, _) in answers.items()})
    return Picture.of({remote.address: answer for remote, answer in answers.items()}), failures


def ask_overview(wire: Wire, found: Status) -> Overview:
    """Return the overview of the controller whose status was `found`.

    It is empty for a controller that serves none, which would count the request as a refusal.
    """
    if not Capabilities.of(found).serves_overviews:
        return Overview()
    try:
        return request(
            wire, OverviewRequest(known_plan=found.plan.id if found.plan else ""), Overview
        )
    except SatlockError as error:  # a slow link may carry the status, and not this
        warnings.warn(
            f"the next links are left out, with recent contacts and devices: {error}",
            SatlockWarning,
            stacklevel=2,
        )
        return Overview()
