"""A satellite's books beside its inventory, as `satlock reconcile` prints them."""

import shlex
import textwrap
from collections.abc import Iterable

from satlock.cli.output import print_table
from satlock_core.times import iso
from satlock_core.wire.messages import Books


def print_books(books: Books) -> None:
    """Print the books to the bit, since an operator may have to type a figure back."""
    lines = [("Satellite", books.satellite), ("Inventory", _inventory_in_words(books))]
    if books.paired_bits is not None:
        lines.append(("Its last sum", f"{books.paired_bits} bits paired"))
    if books.unmakeable:
        lines.append(("Cannot make", _deliveries(books.unmakeable)))
    if books.unknown:
        lines.append(("Not in ledger", _deliveries(books.unknown)))
    lines += [("DIFFERENCE", words) for words in books.differences]
    print("\n".join(f"{label:<13} {text}" for label, text in lines), end="\n\n")
    if books.pools:
        rows = (
            (one.station, one.ledger_bits, one.doubted_bits, "unknown", "unknown")
            if (held := one.terminal_bits) is None
            else (one.station, one.ledger_bits, one.doubted_bits, held, held - one.ledger_bits)
            for one in books.pools
        )
        print_table(["Station", ">Ledger bits", ">Doubted", ">Terminal", ">Difference"], rows)
        print()
    if books.ordered:
        totals = ((name, bits, books.proven.get(name, 0)) for name, bits in books.ordered.items())
        print_table(["Demand", ">Ordered bits", ">Proven"], totals)
        print()
    print(_advice(books))


def _inventory_in_words(books: Books) -> str:
    if not books.takes_deliveries:
        return "none, since its terminal has not said that it takes deliveries"
    return "awaited" if books.inventory_ms is None else iso(books.inventory_ms // 1000 * 1000)


def _deliveries(numbers: Iterable[int]) -> str:
    return "delivery " + ", ".join(map(str, numbers))


def _advice(books: Books) -> str:
    """Return what the operator should do next, with any command on a line of its own."""
    command = f"satlock reconcile {shlex.quote(books.satellite)} --to ADDR"
    if not books.differences:
        if any((one.terminal_bits or 0) > one.ledger_bits for one in books.pools):
            words = "The terminal holds key that it has not reported. If it never will, accept it."
            return f"{words}\n  {command} --accept --note WHY"
        if (extra := (books.paired_bits or 0) - sum(books.ordered.values())) > 0:
            words = f"Its sum is {extra} bits above the demands' totals. Give those, if you can."
            return f"{words}\n  {command} --paired DEMAND=BITS --note WHY"
        if books.takes_deliveries and books.inventory_ms is not None:
            return "The ledger and the terminal agree. There is nothing to do."
        return "No difference is known. There is nothing to do."
    if not books.takes_deliveries:
        words = "Find out what the terminal holds, and give each pool in bits."
        flags = [f"--pool {shlex.quote(f'{one.station}=BITS')}" for one in books.pools]
        if books.ordered and (len(books.ordered) > 1 or books.paired_bits is None):
            words += " Give its total for each demand too, if its telemetry has them."
            flags += [f"--paired {shlex.quote(f'{name}=BITS')}" for name in books.ordered]
        return f"{textwrap.fill(words, 100)}\n  {command} {' '.join(flags)} --note WHY"
    if books.inventory_ms is None:
        return (
            "Wait for the terminal's inventory, which is asked for when it is next heard.\n"
            "If it never will be, give up each pool with --write-off STATION."
        )
    words = "If the terminal is right, accept its figures. Until then no doubted key is paired."
    return f"{words}\n  {command} --accept --note WHY"
