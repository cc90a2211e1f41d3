"""The table of alarms is whole, keeps the released names, and is the one in the manual."""

from pathlib import Path

from satlock_core.wire.alarms import ALARMS, Alarm

OPERATIONS = Path(__file__).parents[2] / "docs/operations.md"
RELEASED = """clock doubtful-stock held-report high-qber ledger low-stock model no-light
no-timelines silent-station silent-terminal stale-sky stale-stock unconfirmed-pairing
unordered-pairing"""


def test_every_name_has_a_row_and_no_released_name_is_lost():
    assert set(RELEASED.split()) <= set(Alarm) == ALARMS.keys()


def test_the_manual_has_the_same_table():
    section = OPERATIONS.read_text().split("## Alarms and notices")[1].split("\n## ")[0]
    rows = [line[2:].split(" | ")[:4] for line in section.splitlines() if line.startswith("| `")]
    assert rows == [
        [f"`{name}`", row.kind.capitalize(), row.severity.capitalize(), f"{row.meaning}."]
        for name, row in ALARMS.items()
    ]
