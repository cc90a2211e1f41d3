"""The duties of a station that takes deliveries, on blocks that this test gives it.

The deliveries are those of a made-up satellite, so no real one's numbers are used.
"""

import contextlib
import random
from pathlib import Path

from satlock_core.station.outbox import delivery_path
from satlock_core.station.secret_files import write_secret
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for, cut, joined, length_of, xor
from satlock_hil.conform.exam import TEST_NAME, Exam, is_of_a_test, new_order, part, words

_OF_KEY = (
    *("new-block", "question", "release", "released-key", "erasure"),
    *("release-repeat", "release-conflict", "release-lacking", "discard"),
)
OF_DELIVERIES = "inventory", "awaited", *_OF_KEY, "other-key"
_BLOCK_BITS = 1024
_TAKING_S = 1.0  # for a station to find a new file, beside the time that its answer may take


class StationKey:
    def __init__(self, exam: Exam) -> None:
        self._exam, self._settings = exam, exam.settings
        self._block, self._other = new_order(), new_order()
        self._data = {
            order: random.Random(order).randbytes(_BLOCK_BITS // 8)
            for order in (self._block, self._other)
        }
        self._opening: m.Blocks | None = None
        self._released: m.Consignment | None = None
        self._ordered: list[m.Consignment] = []

    def check(self) -> None:
        exam = self._exam
        exam.announce("Asking about key")
        self._opening = self._blocks("inventory")
        if self._opening:
            self._blocks("unknown-fields")
        question = self._new(part(self._block, 0, 8))
        if not (answer := self._ask("awaited", question)):
            return
        if answer.bits and not self._settings.blocks:
            why = "it says that it holds a block that it was never given, as one that has no key"
            exam.skip(["awaited", *_OF_KEY], f"{why} folders does; give both --blocks")
            return
        self._judge("awaited", question, answer, 0, awaited=(self._block,))
        self._check_garbled()
        self._expect("release-lacking", self._new(part(new_order(), 0, 8), keep_bits=8), 0)
        if not self._settings.blocks:
            exam.skip(_OF_KEY, "it has no block that this test knows; give --blocks")
        elif self._give_blocks(self._settings.blocks) and self._check_questions():
            exam.announce("Releasing key")
            self._check_releases()
            self._check_lacking()
            self._check_discard()

    def check_restart(self) -> None:
        if (order := self._released) and not self._exam.has_failed("release-repeat"):
            self._check_repeat("restart", order)
            self._expect_held("restart", part(self._other, 900, 964), 64, "a restart")
            if not self._exam.has_failed("erasure"):
                self._expect_held("restart", order.slices[0], 0, "its release and a restart")

    def check_other_key(self) -> None:
        exam, before = self._exam, _others(self._opening)
        if not before:
            exam.skip(["other-key"], "it held no other key")
        elif after := self._blocks("other-key"):
            lost = [one for one in before if one not in after.blocks]
            exam.expect("other-key", not lost, "no word of it", lost, after)

    def tidy(self) -> None:
        """Take back every test's blocks, and the files of this one, which no user must get."""
        exam, settings = self._exam, self._settings
        earlier = self._opening.blocks if self._opening else ()
        orders = [*self._data, *(one.order for one in earlier if is_of_a_test(one.order))]
        exam.send(self._discard(*(part(order, 0, _BLOCK_BITS) for order in orders)))
        paths = (
            [Path(settings.blocks, f"{one}.key") for one in self._data] if settings.blocks else []
        )
        files = [path for order in self._ordered if (path := self._file(order))]
        for path in paths + files:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it was never made, or holds something else
            if files:
                files[0].parent.rmdir()
        if self._released and not settings.deliveries:
            exam.left.append(
                f"{exam.name} has released key for the demand {TEST_NAME!r}. It is not "
                "secret, so delete it."
            )

    def _check_garbled(self) -> None:
        exam, mark = self._exam, len(self._exam.heard)
        sent = exam.send_garbled(garbled := self._new(part(self._block, 0, 8)))
        if self._ask("garbled", self._new(part(self._block, 0, 8))):
            came = [one for one in exam.since(mark, m.Consigned) if one.number == garbled.number]
            exam.expect("garbled", not came, sent, "no answer", came)

    def _give_blocks(self, folder: Path) -> bool:
        """Put two blocks in the station's folder, and return whether it has taken them."""
        exam, mark = self._exam, len(self._exam.heard)
        for order, data in self._data.items():
            write_secret(draft := folder / f"{order}.draft", [data])
            draft.rename(folder / f"{order}.key")
        due = [m.BlockLength(order=order, bits=_BLOCK_BITS) for order in self._data]

        def are_listed() -> bool:
            return {*due} <= {one for told in exam.since(mark, m.Blocks) for one in told.blocks}

        if not (told := exam.wait_for(are_listed, _TAKING_S + exam.limit_s)):
            exam.require_alive()
        came = exam.since(mark, m.Blocks)
        sent = f"no message, but two files in {folder}"
        exam.expect("new-block", told, sent, f"`blocks` with {words(due)}", came)
        return told or (
            self._opening is not None and bool(self._blocks("inventory")) and are_listed()
        )

    def _check_questions(self) -> bool:
        """Ask twice about bits that are held, and then about some that are held only in part."""
        whole = self._new(part(self._block, 3, 40), part(self._other, 9, 30))
        over = self._new(part(self._block, _BLOCK_BITS - 5, _BLOCK_BITS + 3), whole.slices[0])
        questions = (whole, 58), (whole, 58), (over, 5)
        if not all(self._expect("question", *one) for one in questions):
            return False
        mixed = self._new(part(self._block, 0, 11), part(unknown := new_order(), 0, 8))
        self._expect("awaited", mixed, 11, awaited=(unknown,))
        return True

    def _check_releases(self) -> None:
        """Release as the first station and as the second, with the higher number first."""
        slices = part(self._other, 205, 290), part(self._block, 203, 260)
        parity = joined([(random.Random(self._block).getrandbits(142), 142)])
        second = self._new(*slices, keep_bits=142).model_copy(
            update={"first": False, "parity": parity}
        )
        first = self._new(part(self._block, 101, 170), part(self._other, 7, 70), keep_bits=99)
        for order in first, second:
            if not self._expect("release", order, order.keep_bits or 0):
                return
            self._released = self._released or order
            self._check_file(order)
        self._expect_held("erasure", part(self._other, 69, 70), 0, words(first))
        self._expect("erasure", self._new(part(self._block, 259, 267), keep_bits=8), 0)
        twice = part(self._block, 300, 316)
        self._expect("erasure", self._new(twice, twice, keep_bits=32), 0)
        self._check_repeat("release-repeat", first)
        other = first.model_copy(update={"slices": (part(self._block, 400, 416),), "keep_bits": 16})
        self._expect("release-conflict", other, 0)
        self._expect_held("release-conflict", other.slices[0], 16, words(other))

    def _check_repeat(self, check: str, order: m.Consignment) -> None:
        """Repeat an order whose file has been taken away, and then send its question late."""
        self._expect(check, order, order.keep_bits or 0)
        self._expect_no_file(check, order)
        late = order.model_copy(update={"keep_bits": None})
        if answer := self._ask(check, late):
            self._judge(check, late, answer, order.keep_bits or 0, done=True)

    def _check_lacking(self) -> None:
        """Order more than it holds, and void a delivery. Either must erase what it does hold."""
        held, voided = part(self._block, 500, 516), part(self._block, 600, 616)
        beyond = self._new(held, part(self._other, _BLOCK_BITS, _BLOCK_BITS + 8), keep_bits=24)
        for order in beyond, self._new(voided, keep_bits=0):
            self._expect("release-lacking", order, 0)
            if not self._exam.has_failed("erasure"):
                self._expect_held("release-lacking", order.slices[0], 0, words(order))

    def _check_discard(self) -> None:
        order = self._discard(part(new_order(), 0, 8), part(self._block, 710, 719))
        self._exam.send(order, order)
        self._expect_held("discard", part(self._block, 700, 730), 10, words(order))
        self._expect_held("discard", part(self._block, 719, 730), 11, words(order))

    def _check_file(self, order: m.Consignment) -> None:
        """Compare a delivery's file with the bits that it should hold, and take it away."""
        exam, path = self._exam, self._file(order)
        if not path:
            exam.skip(["released-key"], "what it releases is not on the wire; give --deliveries")
            return
        runs = ((cut(self._data[s.order], s.offset_bits, s.bits), s.bits) for s in order.slices)
        key = xor(joined(runs), order.parity or bytes(bytes_for(length_of(order.slices))))
        key = key[: (order.keep_bits or 0) // 8]
        found = path.read_bytes() if exam.wait_for(path.is_file) else None
        came = "no such file" if found is None else f"{len(found)} bytes that are not those"
        due = f"the {len(key)} whole bytes of its key in {path}"
        exam.expect("released-key", found == key, order, due, came)
        path.unlink(missing_ok=True)

    def _expect_no_file(self, check: str, order: m.Consignment) -> None:
        if path := self._file(order):
            self._exam.expect(check, not path.exists(), order, "no key released", str(path))
            path.unlink(missing_ok=True)

    def _expect_held(self, check: str, one: m.Slice, bits: int, after: str) -> None:
        if answer := self._ask(check, question := self._new(one)):
            sent = f"a question about {words(one)}, after {after}"
            self._judge(check, question, answer, bits, sent=sent)

    def _expect(
        self, check: str, sent: m.Consignment, bits: int, awaited: tuple[str, ...] = ()
    ) -> bool:
        if not (answer := self._ask(check, sent)):
            return False
        if (is_order := sent.keep_bits is not None) and not bits:
            self._expect_no_file(check, sent)
        return self._judge(check, sent, answer, bits, done=is_order, awaited=awaited)

    def _judge(
        self,
        check: str,
        asked: m.Consignment,
        answer: m.Consigned,
        bits: int,
        *,
        done: bool = False,
        awaited: tuple[str, ...] = (),
        sent: str = "",
    ) -> bool:
        """Check an answer. Once it is `done`, what it awaits is of no account."""
        fields = {"bits": bits, "done": done, "awaited": answer.awaited if done else awaited}
        due = answer.model_copy(update=fields)
        return self._exam.expect(check, answer == due, sent or asked, due, answer)

    def _ask(self, check: str, sent: m.Consignment) -> m.Consigned | None:
        if sent.keep_bits is not None:
            self._ordered.append(sent)
        whose = sent.station, sent.satellite, sent.number
        return self._exam.ask(
            check, sent, m.Consigned, lambda one: (one.station, one.satellite, one.number) == whose
        )

    def _blocks(self, check: str) -> m.Blocks | None:
        exam = self._exam
        request = m.InventoryRequest(device="station", name=exam.name, token=exam.next_number())
        return exam.ask(check, request, m.Blocks, lambda one: one.station == exam.name)

    def _new(self, *slices: m.Slice, keep_bits: int | None = None) -> m.Consignment:
        return m.Consignment(
            station=self._exam.name,
            satellite=TEST_NAME,
            number=self._exam.next_number(),
            demand=TEST_NAME,
            partner=f"{TEST_NAME}-partner",
            first=True,
            slices=slices,
            keep_bits=keep_bits,
        )

    def _discard(self, *slices: m.Slice) -> m.Discard:
        return m.Discard(device="station", name=self._exam.name, slices=slices)

    def _file(self, order: m.Consignment) -> Path | None:
        folder = self._settings.deliveries
        return folder and folder / delivery_path(
            order.demand, order.satellite, order.number, ".key"
        )


def _others(told: m.Blocks | None) -> list[m.BlockLength]:
    return [one for one in told.blocks if not is_of_a_test(one.order)] if told else []
