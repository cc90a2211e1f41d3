"""The outcome of a flight: each invariant, and where it failed."""

from dataclasses import dataclass
from xml.etree import ElementTree

CHECKS = {
    "rules": "every command is an option of its slot, and no slot breaks a rule",
    "ledger": "every acknowledged bit is counted, and none twice",
    "pools": "in each pool, bits in = paired + left + dropped, and none is negative",
    "recovery": "decisions are normal from two slots after a fault ends",
    "deadlines": "every slot is decided on time",
}


@dataclass(frozen=True)
class Verdict:
    failures: dict[str, list[str]]
    """For each of CHECKS, what went wrong. An empty list is a pass."""

    @property
    def passed(self) -> bool:
        return not any(self.failures.values())

    def junit(self, suite_name: str) -> bytes:
        failed = sum(map(bool, self.failures.values()))
        suites = ElementTree.Element("testsuites")
        suite = ElementTree.SubElement(
            suites,
            "testsuite",
            name=suite_name,
            tests=str(len(self.failures)),
            failures=str(failed),
            errors="0",
        )
        for name, failures in self.failures.items():
            case = ElementTree.SubElement(suite, "testcase", classname="satlock.hil", name=name)
            if failures:
                ElementTree.SubElement(case, "failure", message=failures[0]).text = "\n".join(
                    failures
                )
        ElementTree.indent(suites)
        return bytes(ElementTree.tostring(suites, "utf-8", xml_declaration=True))
