"""The one table of alarms and notices, which the controller, the judge and the console all read.

An alarm says what is wrong now, and clears by itself. A notice says what happened, and waits until
an operator acknowledges it. The wire and the ledger carry their names as plain strings, so a
reader must be ready for a name that a later release has added: `describe` is.
"""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class Alarm(StrEnum):
    """The name of an alarm or a notice, as the wire and the ledger spell it."""

    CLOCK = "clock"
    DOUBTFUL_STOCK = "doubtful-stock"
    HELD_REPORT = "held-report"
    HIGH_QBER = "high-qber"
    LEDGER = "ledger"
    LOW_STOCK = "low-stock"
    MODEL = "model"
    NO_LIGHT = "no-light"
    NO_PLAN = "no-plan"
    NO_TIMELINES = "no-timelines"
    POOL_MISMATCH = "pool-mismatch"
    RESTORED = "restored"
    SILENT_STATION = "silent-station"
    SILENT_TERMINAL = "silent-terminal"
    SPOOL = "spool"
    STALE_SKY = "stale-sky"
    STALE_STOCK = "stale-stock"
    STALLED_DELIVERY = "stalled-delivery"
    UNANSWERED_CLAIM = "unanswered-claim"
    UNCONFIRMED_PAIRING = "unconfirmed-pairing"
    UNFIT_MOUNT = "unfit-mount"
    UNORDERED_PAIRING = "unordered-pairing"
    UNREPORTED_CONTACT = "unreported-contact"
    VOIDED_DELIVERY = "voided-delivery"


class Kind(StrEnum):
    """The way in which a name comes to be shown, and stops being shown."""

    ALARM = "alarm"
    NOTICE = "notice"
    BOTH = "notice, and an alarm while it lasts"
    LATCHED = "notice, and an alarm until acknowledged"


class Severity(StrEnum):
    """The urgency of an alarm or a notice, with the most urgent first."""

    CRITICAL = "critical"
    """Secrecy, the books or the users' supply is at risk until someone acts."""
    WARNING = "warning"
    """The controller works around it, and may make less key meanwhile."""


class Description(NamedTuple):
    """One row of the table."""

    kind: Kind
    severity: Severity
    meaning: str
    """One sentence for an operator, without its full stop."""


# fmt: off
ALARMS: dict[Alarm, Description] = {
    Alarm.CLOCK: Description(
        Kind.LATCHED, Severity.CRITICAL, "The clock was or is wrong"),
    Alarm.HIGH_QBER: Description(
        Kind.BOTH, Severity.CRITICAL,
        "A link had too many errors, so its key was discarded and it rests"),
    Alarm.LEDGER: Description(
        Kind.ALARM, Severity.CRITICAL, "The disk takes no writes, so no report is acknowledged"),
    Alarm.LOW_STOCK: Description(
        Kind.ALARM, Severity.CRITICAL, "Less than a day of key is left"),
    Alarm.NO_PLAN: Description(
        Kind.ALARM, Severity.CRITICAL, "One controller of several is flying no plan"),
    Alarm.POOL_MISMATCH: Description(
        Kind.ALARM, Severity.CRITICAL,
        "A satellite's key differs from the ledger, and waits for `satlock reconcile`"),
    Alarm.RESTORED: Description(
        Kind.NOTICE, Severity.CRITICAL, "The controller started from a backup"),
    Alarm.SPOOL: Description(
        Kind.ALARM, Severity.CRITICAL, "The spool's folders cannot be used"),
    Alarm.UNORDERED_PAIRING: Description(
        Kind.NOTICE, Severity.CRITICAL, "A terminal says that it has paired more than was ordered"),
    Alarm.DOUBTFUL_STOCK: Description(
        Kind.ALARM, Severity.WARNING, "A key manager's figure is not believed"),
    Alarm.HELD_REPORT: Description(
        Kind.LATCHED, Severity.WARNING, "A report was not counted, and waits in `satlock reports`"),
    Alarm.MODEL: Description(
        Kind.ALARM, Severity.WARNING, "The policy is flown without its model"),
    Alarm.NO_LIGHT: Description(
        Kind.BOTH, Severity.WARNING, "A link that should have given key saw nothing"),
    Alarm.NO_TIMELINES: Description(
        Kind.ALARM, Severity.WARNING, "A terminal cannot fly contacts"),
    Alarm.SILENT_STATION: Description(
        Kind.ALARM, Severity.WARNING, "A telescope is not heard, and gets no new work"),
    Alarm.SILENT_TERMINAL: Description(
        Kind.ALARM, Severity.WARNING, "A satellite is not heard, and gets no new work"),
    Alarm.STALE_SKY: Description(
        Kind.ALARM, Severity.WARNING, "A sky sensor is not heard"),
    Alarm.STALE_STOCK: Description(
        Kind.ALARM, Severity.WARNING, "A key manager is not heard"),
    Alarm.STALLED_DELIVERY: Description(
        Kind.ALARM, Severity.WARNING, "Paired key is not reaching a station"),
    Alarm.UNANSWERED_CLAIM: Description(
        Kind.ALARM, Severity.WARNING, "A station does not answer a satellite that needs its time"),
    Alarm.UNCONFIRMED_PAIRING: Description(
        Kind.ALARM, Severity.WARNING, "A satellite has not confirmed a pairing"),
    Alarm.UNFIT_MOUNT: Description(
        Kind.ALARM, Severity.WARNING, "A station says that its mount is unfit, and gets no work"),
    Alarm.UNREPORTED_CONTACT: Description(
        Kind.LATCHED, Severity.WARNING, "A contact that should have given key has no report"),
    Alarm.VOIDED_DELIVERY: Description(
        Kind.NOTICE, Severity.WARNING, "All or part of a delivery was given up"),
}
# fmt: on

LATCHED = tuple(name for name, row in ALARMS.items() if row.kind is Kind.LATCHED)
"""The notices that keep up an alarm of the same name until they are acknowledged."""

# Nothing says that an unknown alarm is harmless, so it is listed among the most urgent.
_UNKNOWN = Description(Kind.ALARM, Severity.CRITICAL, "A later release of SATLOCK raised this")


def describe(name: str) -> Description:
    """Return the table's row for a name from the wire, or a stand-in if the name is unknown."""
    return ALARMS[Alarm(name)] if name in ALARMS else _UNKNOWN


def most_urgent_first(names: Iterable[str]) -> list[str]:
    """Return the names sorted by severity, and then by name."""
    return sorted(names, key=lambda name: (list(Severity).index(describe(name).severity), name))
