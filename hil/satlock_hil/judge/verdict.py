"""The outcome of a flight: each check, where it failed, and what it could not see."""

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
OF_REAL_KEY = ("deliveries", "key", "devices", "secrecy")
_MOST_FAILURES = 20


@dataclass(frozen=True)
class Verdict:
    failures: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in CHECKS})
    """This lists what went wrong, for each of CHECKS."""
    skipped: dict[str, list[str]] = field(default_factory=dict)
    """The checks that could not be made in full, and why. Such a check has not passed."""

    @property
    def passed(self) -> bool:
        """No check failed."""
        return not any(self.failures.values())

    def fail(self, check: str, what: str) -> None:
        if len(self.failures[check]) < _MOST_FAILURES and what not in self.failures[check]:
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

    def junit(self, suite_name: str) -> bytes:
        suites = ElementTree.Element("testsuites")
        suite = ElementTree.SubElement(
            suites, "testsuite", name=suite_name, tests=str(len(self.failures)), errors="0"
        )
        for name, failures in self.failures.items():
            case = ElementTree.SubElement(suite, "testcase", classname="satlock.hil", name=name)
            if lines := failures or self.skipped.get(name):
                outcome = "failure" if failures else "skipped"
                ElementTree.SubElement(case, outcome, message=lines[0]).text = "\n".join(lines)
        suite.set("failures", str(len(suite.findall("*/failure"))))
        suite.set("skipped", str(len(suite.findall("*/skipped"))))
        ElementTree.indent(suites)
        return bytes(ElementTree.tostring(suites, "utf-8", xml_declaration=True))
