"""Ways to break a controller of contacts, each with the check that must catch it."""

import itertools

from hil import broken_controllers
from hil.broken_controllers import (
    Break,
    choosing,
    counting,
    nothing,
    sending,
    setting,
    without_alarm,
)
from satlock_controller.service import reports, timelines
from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_core.wire.messages import Timeline
from satlock_core.wire.revisions import Revision


def with_contacts(change, device=None):
    def changed(timeline):
        if device not in (None, timeline.device):
            return timeline.contacts
        return tuple(one.model_copy(update=change(one)) for one in timeline.contacts)

    return setting(Timeline, contacts=changed)


def twice(chosen, *_):
    """Return the contacts with a copy of each, a slot later."""
    both = chosen.at([*range(len(chosen.satellite))] * 2)
    both.start_ms[len(chosen.satellite) :] += 10_000
    return both


def overrunning(chosen, *_):
    return chosen._replace(end_ms=chosen.end_ms + 600_000)


def idle_from_20(chosen, _, seen):
    return chosen.at(chosen.satellite < 0) if seen.slot >= 20 else chosen


def with_terminals_by_turns():
    turns = itertools.count(1)
    return setting(Timeline, terminals=lambda _: next(turns) % 1000)


# fmt: off
BREAKS = {
    "sends no timelines": Break("commands", "got none", *sending(Timeline, nothing)),
    "tells stations another end": Break(
        "commands", "not told alike",
        *with_contacts(lambda c: {"end_ms": c.end_ms - 10_000}, "station")),
    "never raises the revision": Break(
        "commands", "did not rise", *setting(Timeline, revision=lambda _: 1)),
    "lets the revision fall in a kill": Break(
        "commands", "did not rise", Revision, "after_restart", lambda *_: Revision(),
        "controller-kill"),
    "changes a timeline under one revision": Break(
        "commands", "did not rise", *with_terminals_by_turns()),
    "gives stations no orbit": Break(
        "commands", "given no orbit", *with_contacts(lambda _: {"tle": ""}, "station")),
    "leaves a station its copy in an outage": Break(
        "operator", "keeps a contact", timelines, "for_mounts", lambda _, contacts, *rest: contacts,
        "outage"),
    "allows no setup": Break("commands", "setup_ms 0,", *with_contacts(lambda _: {"setup_ms": 0})),
    "one id for all contacts": Break(
        "commands", "identity", *with_contacts(lambda _: {"order": "1"})),
    "holds a terminal twice": Break("rules", "taken", *choosing(twice)),
    "runs past the pass": Break("rules", "lies in no pass", *choosing(overrunning)),
    "gives up": Break("choices", "slot 20: it chose nothing", *choosing(idle_from_20)),
    "ignores cloud": Break(
        "choices", "sound controller", Health, "sky", lambda sound, *a: sound(*a) * 0 + 1, "cloud"),
    "rests no link": Break(
        "alarms", "high-qber was not raised", Health, "note_high_qber", nothing, "eavesdropper"),
    "forgets its contacts in a kill": Break(
        "choices", "sound controller", LedgerRecords, "resume", nothing, "controller-kill"),
    "counts twice": Break("ledger", "acknowledged", *counting(lambda r: 2 * r.secret_bits)),
    "keeps tapped key": Break(
        "ledger", "secret ones", *counting(lambda r: r.secret_bits), "eavesdropper"),
    "believes anything": Break(
        "receipts", "was false", reports, "mismatch", nothing, "false-report"),
    "no silent-station alarm": Break(
        "alarms", "silent-station was not raised", *without_alarm("silent-station"), "link-outage"),
    "no no-light alarm": Break(
        "alarms", "no-light was not raised", *without_alarm("no-light"), "failed-acquisition"),
    **{name: one for name, one in broken_controllers.BREAKS.items() if one.fault in ("outage", "cancel")},
}
# fmt: on
