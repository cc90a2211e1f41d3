"""The outcome of a flight: each check, where it failed, and what it could not see."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from xml.etree import ElementTree

CHECKS = {
    "rules": "every order is an option of its slot or lies in a pass, and none breaks a rule",
    "commands": "each order has the right times and an identity, and goes to all its devices",
    "choices": "every slot's choices are a sound controller's, given what it had heard",
    "receipts": "every report gets a receipt, and only the false ones are held",
    "ledger": "every acknowledged bit is counted, none twice, and none with a high QBER",
    "pools": "the ledger's pools are the terminals' own",
    "pairings": "key is paired when due and at the close, and never beyond a terminal's pool",
    "stock": "a key manager's figure is heeded, and its lag or restart pairs no needless key",
    "confirmations": "confirmed_bits follows what the terminals have confirmed",
    "deliveries": "each names unused bits, oldest first, and arrives or is voided for a cause",
    "key": "both ends of each delivery have the same key, which is that of its slices",
    "devices": "stations and terminals answer truly, do as they are told, and erase what they use",
    "secrecy": "no key, and no hash of key, is in a message, a ledger or a log",
    "operator": "no device in an outage has work, and a plan that is cancelled stops",
    "alarms": "each fault raises its alarm, which then clears, and there is no other",
    "clock": "a clock step is shown, and no slot is decided twice",
    "counters": "the counters agree with what happened",
    "recovery": "decisions are normal from two slots after a fault ends",
    "deadlines": "every slot is decided on time",
}
WORK = "work"
"""Only a flight with real devices has this check, and its failure is no party's fault."""
CONTROLLER = "the controller"
OF_REAL_KEY = ("deliveries", "key", "devices", "secrecy")
_MOST_FAILURES = 20


@dataclass(frozen=True)
class Verdict:
    failures: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in CHECKS})
    """This lists what went wrong, for each of CHECKS."""
    skipped: dict[str, list[str]] = field(default_factory=dict)
    """The checks that could not be made in full, and why. Such a check has not passed."""
    real: dict[str, dict[str, str]] = field(default_factory=dict)
    """By real device, its own checks and what each means. Their names begin with the device's."""
    excuses: dict[str, str] = field(default_factory=dict, repr=False)
    """Once a check has a reason here, a failure could be another party's, and is a skip."""
    doubts: dict[str, str] = field(default_factory=dict, repr=False)
    """These are like the excuses, but last only for a few slots."""

    @property
    def passed(self) -> bool:
        """No check failed."""
        return not any(self.failures.values())

    @property
    def meanings(self) -> dict[str, str]:
        """What each check of this flight holds to be true."""
        work = {WORK: "every real device was given work"} if self.real else {}
        return CHECKS | work | {k: v for own in self.real.values() for k, v in own.items()}

    @property
    def at_fault(self) -> list[str]:
        """The parties that failed a check: "the controller", and real devices by their names."""
        parties = {CONTROLLER: CHECKS, **self.real}
        return [name for name, checks in parties.items() if any(map(self.failures.get, checks))]

    def excuse(self, checks: Iterable[str], why: str) -> None:
        """Skip these checks from now on wherever they would fail. The first reason stands."""
        for check in checks:
            self.excuses.setdefault(check, why)

    def fail(self, check: str, what: str) -> None:
        if why := self.excuses.get(check) or self.doubts.get(check):
            self.skip(check, why)
        elif len(self.failures[check]) < _MOST_FAILURES and what not in self.failures[check]:
            self.failures[check].append(what)

    def skip(self, check: str, why: str) -> None:
        if why not in self.skipped.setdefault(check, []):
            self.skipped[check].append(why)

    def include(self, other: "Verdict", prefix: str) -> None:
        """Add another verdict's failures, each after `prefix`, and what it skipped."""
        for check, failures in other.failures.items():
            for what in failures:
                self.fail(check, prefix + what)
        for check, reasons in other.skipped.items():
            for why in reasons:
                self.skip(check, why)

    def include_device(self, device: str, own: "Verdict", meanings: Mapping[str, str]) -> None:
        """Add a real device's verdict on the checks that have these meanings."""
        self.real[device] = {f"{device} {check}": meaning for check, meaning in meanings.items()}
        for name, check in zip(self.real[device], meanings, strict=True):
            self.failures[name] = own.failures[check]
            for why in own.skipped.get(check, ()):
                self.skip(name, why)

    def junit(self, suite_name: str, class_name: str = "satlock.hil") -> bytes:
        suites = ElementTree.Element("testsuites")
        suite = ElementTree.SubElement(
            suites, "testsuite", name=suite_name, tests=str(len(self.failures)), errors="0"
        )
        classes = {k: f"{class_name}.{device}" for device, own in self.real.items() for k in own}
        for name, failures in self.failures.items():
            owner = classes.get(name, class_name)
            case = ElementTree.SubElement(suite, "testcase", classname=owner, name=name)
            if lines := failures or self.skipped.get(name):
                outcome = "failure" if failures else "skipped"
                ElementTree.SubElement(case, outcome, message=lines[0]).text = "\n".join(lines)
        suite.set("failures", str(len(suite.findall("*/failure"))))
        suite.set("skipped", str(len(suite.findall("*/skipped"))))
        ElementTree.indent(suites)
        return bytes(ElementTree.tostring(suites, "utf-8", xml_declaration=True))
