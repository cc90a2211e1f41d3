"""A terminal's commands, timelines and reports.

Only a report shows that a link was flown, and it may come minutes later. So every link is ordered
first, the ones that must not be flown among them, and all the reports are judged together. No
report gets a receipt until then.

One last contact then stays in progress through the other checks and the restart. It is all setup,
so it makes no block, and it ends only when its end is brought forward.
"""

from collections import defaultdict
from typing import NamedTuple

from satlock_core import limits
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_hil.conform.exam import TEST_NAME, Exam, is_of_a_test, new_order, words

_OF_COMMANDS = "commands", "stale-command"
_OF_TIMELINES = (
    *("contacts", "revised-end", "unheard", "setup-only"),
    *("same-start", "stale-timeline", "withdrawal"),
)
_OR_THE_CLOCK = ". A clock that is more than half a slot from UTC could cause this"
_TOO_LATE = "its reports come too late to show when it stopped, or its clock is slow"
_OVER_SLOTS = 0.6  # since a stale command's end, which is just more than a clock may be slow
_OTHER_CHECKS_SLOTS = 100  # more than the checks of key can take


class _Link(NamedTuple):
    """A contact or a slot that the terminal has been told of."""

    check: str
    order: str
    target: str
    start_ms: int
    end_ms: int
    sent: str
    """What the terminal was told, in words."""
    is_due: bool
    """The terminal must report this link if this is true, and must not if it is false."""
    is_command: bool
    relay: str


class Flying:
    def __init__(self, exam: Exam, stations: tuple[str, str]) -> None:
        self._exam, self._stations, self._slot_ms = exam, stations, exam.slot_ms
        self._contact_ms = round(1000 * exam.settings.contact_s)
        self._links: list[_Link] = []
        self._reports: defaultdict[str, dict[int, m.Report]] = defaultdict(dict)
        """By order, each report and repeat among the first `_sorted` messages, by its place."""
        self._sorted = self._revision = 0
        self.receipted: list[m.Report] = []
        self._unreceipted: m.Report | None = None
        """The report whose receipt is kept back until after a restart."""
        self._last: tuple[m.Contact, _Link] | None = None

    def check(self) -> None:
        exam = self._exam
        if exam.heartbeat.timelines:
            self._revise()  # its own controller's contacts would get in the way
        else:
            exam.skip(_OF_TIMELINES, "its heartbeat does not say `timelines`")
        if exam.settings.commands:
            exam.announce("Sending commands")
            self._command()
        else:
            exam.skip(_OF_COMMANDS, "--no-commands says that it flies no plan of slots")
        if exam.heartbeat.timelines:
            exam.announce("Flying contacts")
            self._tempt(self._fly_contacts())
            self._withdraw()
        exam.announce("Waiting for its reports")
        due = [link for link in self._links if link.is_due]
        self._await_reports(*due)
        self._judge_clock()
        self._judge_links()
        if any(link.check == "withdrawal" and self._reports_of(link) for link in due):
            self._begin_last_contact()
        elif exam.heartbeat.timelines:
            exam.skip(["revised-end"], "bringing an end forward needs `withdrawal` to pass")
        self._check_repeats()

    def await_last_contact(self) -> None:
        """Wait until the last contact must have begun."""
        if self._last:
            self._exam.wait_until(self._last[0].start_ms + 2 * self._slot_ms)

    def shorten_last_contact(self, *, restarted: bool) -> None:
        """Bring the last contact's end forward, and expect its report."""
        if not self._last:
            return
        exam, (contact, link) = self._exam, self._last
        if not self._reports_of(link):
            exam.announce("Bringing a contact's end forward")
            end_ms = now_ms() + 2 * self._slot_ms
            self._revise(contact.model_copy(update={"end_ms": end_ms}))
            exam.timeline = None  # a later revision would leave it out, and so stop it
            exam.wait_until(end_ms)
            if not self._await_reports(link):
                self._blame_for_last_contact(link, end_ms, restarted=restarted)
        elif restarted:
            exam.skip(["revised-end"], "the restart ended the contact that was to be shortened")
        else:
            came = f"one {self._early_ms(link)} ms before it{_OR_THE_CLOCK}"
            exam.expect("revised-end", False, link.sent, "a report after its end", came)
        if reports := self._reports_of(link):
            self._judge_figures(link, reports)

    def reports(self, mark: int = 0) -> list[m.Report]:
        """Return the first report of each link of this test."""
        found = (self._reports_of(link, mark) for link in self._links)
        return list(dict.fromkeys(reports[0] for reports in found if reports))

    def blocks(self) -> dict[str, m.Report]:
        """Return, by order, the reports of the links that were due and have stored key."""
        stored = (link for link in self._links if link.is_due and link.relay == "stored")
        found = ((link.order, self._reports_of(link)) for link in stored)
        return {order: came[0] for order, came in found if came and came[0].secret_bits}

    def check_restart(self) -> None:
        """Check that the one report that has had no receipt is still repeated."""
        exam, mark = self._exam, len(self._exam.heard)
        if (report := self._unreceipted) and not exam.has_failed("report-repeat", "receipt"):
            came = exam.wait_for(lambda: report in exam.since(mark, m.Report))
            exam.expect("restart", came, "no receipt before the restart", report, "nothing")

    def tidy(self) -> None:
        """Stop the terminal, and give a receipt for every test's reports and for no others.

        A receipt for a real report would keep it from the real controller for good.
        """
        exam = self._exam
        exam.is_quiet = False
        if self._revision:
            self._revise()
            exam.note_revision(self._revision)
        ours = self.reports()
        ours += (one for one in exam.since(0, m.Report) if is_of_a_test(one.order))
        exam.send(*{one.time_ms: _receipt(one) for one in ours}.values())
        if any(link.is_due and not self._reports_of(link) for link in self._links):
            exam.left.append(
                f"{exam.name} may yet report a link of this test, which its own controller "
                "will refuse or hold. Another run of this test clears that."
            )

    def _command(self) -> None:
        """Send commands that must bring no report, and then ones that must."""
        exam, first = self._exam, self._stations[0]
        late_ms = round(_OVER_SLOTS * self._slot_ms)
        over = self._new_command(first, now_ms() - self._contact_ms - late_ms)
        exam.send(over)
        sent = f"{late_ms} ms after its slot, {words(over)}"
        self._note("stale-command", over, sent, is_due=False)
        if not exam.heartbeat.timelines:
            garbled = self._new_command(first, now_ms())
            link = self._note("garbled", garbled, exam.send_garbled(garbled), is_due=False)
            exam.wait_until(link.end_ms)
        for satellites in (TEST_NAME, exam.name), (exam.name,):
            live, is_first = self._new_live_command(satellites), len(satellites) == 1
            exam.send(live)
            exam.wait_until(self._note("commands", live, words(live), is_due=is_first).end_ms)
        for station in self._stations[: 1 if exam.heartbeat.timelines else 2]:
            command = self._new_command(station, now_ms())
            link = self._note("commands", command, words(command), is_due=True)
            for time_ms in (link.start_ms + link.end_ms) // 2, link.end_ms:
                exam.send(command)
                exam.wait_until(time_ms)

    def _fly_contacts(self) -> m.Contact:
        """Fly a contact that is lengthened, one in silence, and one that is all setup.

        A fourth is withdrawn long before its start, which falls while `_tempt` sends no revision.
        """
        exam, slot_ms, (first, second) = self._exam, self._slot_ms, self._stations
        length_ms = slot_ms + self._contact_ms
        longer = self._new_contact(first, now_ms() + slot_ms, length_ms)
        unheard = self._new_contact(second, longer.end_ms, length_ms)
        dark = self._new_contact(first, unheard.end_ms, 2 * slot_ms, setup_ms=3 * slot_ms)
        shorter = longer.model_copy(update={"end_ms": longer.start_ms + 2 * slot_ms})
        dropped = self._new_contact(second, dark.end_ms + 3 * slot_ms, 2 * slot_ms)
        self._revise(shorter, unheard, dark, dropped)
        sent = f"a timeline with {words(dropped)}, and before its start one without it"
        self._note("withdrawal", dropped, sent, is_due=False)
        for check, contact, then in (
            ("contacts", longer, f", which ended at {shorter.end_ms} in the revision before"),
            ("unheard", unheard, ", and nothing at all while it lasted"),
            ("setup-only", dark, ""),
        ):
            self._note(check, contact, f"a timeline with {words(contact)}{then}", is_due=True)
        exam.wait_until(longer.start_ms + slot_ms // 4)
        self._revise(longer, unheard, dark)
        exam.wait_until(unheard.start_ms)
        exam.is_quiet = True
        exam.wait_until(unheard.end_ms)
        exam.is_quiet = False
        exam.wait_until(dark.end_ms)
        return dark

    def _tempt(self, flown: m.Contact) -> None:
        """Offer three contacts in turn that must not be begun."""
        exam, length_ms, station = self._exam, 2 * self._slot_ms, self._stations[1]
        twin = self._new_contact(station, flown.start_ms, now_ms() + length_ms - flown.start_ms)
        timeline = self._revise(twin)
        sent = f"a timeline with {words(twin)}, whose start is that of a contact that it has flown"
        exam.wait_until(self._note("same-start", twin, sent, is_due=False).end_ms)
        exam.timeline = None  # a repeat would put right a terminal that has been misled

        contact = self._new_contact(station, now_ms(), length_ms)
        stale = timeline.model_copy(update={"revision": self._revision - 1, "contacts": (contact,)})
        exam.send(stale)
        sent = f"after revision {self._revision}, {words(stale)}"
        exam.wait_until(self._note("stale-timeline", contact, sent, is_due=False).end_ms)

        contact = self._new_contact(station, now_ms(), length_ms)
        changes = {"revision": exam.next_number(), "contacts": (contact,)}
        sent = exam.send_garbled(timeline.model_copy(update=changes))
        exam.wait_until(self._note("garbled", contact, sent, is_due=False).end_ms)

    def _withdraw(self) -> None:
        """Withdraw a contact in progress, whose own end is too late for it to be reported."""
        length_ms = 5 * self._slot_ms + round(1200 * self._patience_s())
        contact = self._new_contact(self._stations[0], now_ms(), length_ms)
        self._revise(contact)
        sent = f"a timeline with {words(contact)}, and two slots later one without it"
        self._note("withdrawal", contact, sent, is_due=True)
        self._exam.wait_until(contact.start_ms + 2 * self._slot_ms)
        self._revise()

    def _begin_last_contact(self) -> None:
        """Begin a contact whose own end is too late for it to be reported."""
        length_s = self._exam.settings.wait_s + 3 * self._patience_s()
        length_ms = _OTHER_CHECKS_SLOTS * self._slot_ms + round(1000 * length_s)
        contact = self._new_contact(self._stations[1], now_ms(), length_ms, setup_ms=length_ms)
        self._revise(contact)
        sent = f"a timeline with {words(contact)}"
        self._last = contact, self._note("revised-end", contact, sent, is_due=True)

    def _blame_for_last_contact(self, link: _Link, end_ms: int, *, restarted: bool) -> None:
        """Withdraw it. Only a terminal that lost it in the restart will still not report it."""
        self._revise()
        due = self._in_time()
        if restarted and not self._await_reports(link):
            sent = f"{link.sent}, before and after a restart while it was in progress"
            self._exam.expect("restart", False, sent, due, "none")
        else:
            sent = f"{link.sent}, and while it was in progress one that ends it at {end_ms}"
            self._exam.expect("revised-end", False, sent, due, f"none{_OR_THE_CLOCK}")

    def _await_reports(self, *links: _Link) -> bool:
        exam = self._exam
        came = exam.wait_for(lambda: all(map(self._reports_of, links)), self._patience_s())
        if not came:
            exam.require_alive()
        return came

    def _judge_clock(self) -> None:
        """Fail a fast clock, by the links whose ends were neither revised nor flown in silence."""
        exam = self._exam
        plain = (one for one in self._links if one.check in ("commands", "setup-only"))
        reported = (one for one in plain if one.is_due and self._reports_of(one))
        link = max(reported, key=self._early_ms, default=None)
        if link and (early_ms := self._early_ms(link)) > self._slot_ms / 2:
            due = "a report no sooner than half a slot before its end"
            came = f"one {early_ms} ms before it, so its clock is fast, or it stops early"
            exam.expect("clock", False, link.sent, due, came)
            exam.verdict.excuse(["revised-end", "unheard"], "it needs what failed in clock")

    def _judge_links(self) -> None:
        """Judge each link. That one was not flown proves nothing unless another of its kind was."""
        exam, due = self._exam, self._in_time()
        flown = {link.is_command for link in self._links if link.is_due and self._reports_of(link)}
        seen = {link.check for link in self._links if self._reports_of(link)}
        for link in self._links:
            if link.check == "same-start" and "setup-only" not in seen:
                continue  # the contact with whose start it was tempted may never have been begun
            reports = self._reports_of(link)
            if reports and link.is_due:
                exam.expect(link.check, True, link.sent, due, reports)
                self._judge_figures(link, reports)
                self._judge_end(link, reports[0])
            elif link.is_due and (
                link.is_command in flown or link.check in ("commands", "contacts")
            ):
                exam.expect(link.check, False, link.sent, due, f"none{_OR_THE_CLOCK}")
            elif not link.is_due and (reports or link.is_command in flown):
                hint = _OR_THE_CLOCK if link.check in ("stale-command", "withdrawal") else ""
                came = words(reports[:1]) + hint
                exam.expect(link.check, not reports, link.sent, "no report", came)

    def _judge_figures(self, link: _Link, reports: list[m.Report]) -> None:
        exam, first = self._exam, reports[0]
        fields = {"time_ms": link.start_ms, "relay": link.relay, "target": link.target}
        is_right = first == first.model_copy(update=fields) and first.order in ("", link.order)
        exam.expect("report", is_right, link.sent, f"a report with {fields}", first)
        is_possible = first.secret_bits <= first.detections
        exam.expect("report", is_possible, link.sent, "no more key than detections", first)
        is_repeated = link.is_command and link.relay == "stored"
        check = "stale-command" if is_repeated else "report"
        sent = f"twice, {link.sent}" if is_repeated else link.sent
        exam.expect(check, len(set(reports)) == 1, sent, "one report, never changed", reports)

    def _judge_end(self, link: _Link, first: m.Report) -> None:
        exam, early_ms = self._exam, self._early_ms(link)
        is_whole, came = (
            early_ms <= self._slot_ms / 2,
            f"one {early_ms} ms before it{_OR_THE_CLOCK}",
        )
        if link.check == "setup-only":
            counts = first.detections, first.secret_bits
            exam.expect(link.check, counts == (0, 0), link.sent, "zeros for its counts", first)
        elif link.check == "unheard":
            exam.expect(link.check, is_whole, link.sent, "a report after its end", came)
            if -early_ms > self._slot_ms / 2:
                exam.skip(["revised-end"], _TOO_LATE)
        elif link.check == "contacts":
            exam.expect("revised-end", is_whole, link.sent, "a report after its end", came)

    def _check_repeats(self) -> None:
        """Withhold every receipt, then give one, and then give all but the last."""
        exam, reports = self._exam, self.reports()
        if not reports:
            return
        exam.announce("Withholding receipts")
        busy = m.Refusal(reason="busy", detail="this is a test; send it again")
        exam.send(busy)
        mark, due = len(exam.heard), f"each report again within {exam.limit_s:g} s"
        if not exam.wait_for(lambda: len(self.reports(mark)) >= len(reports)):
            exam.require_alive()
        lacking = [one for one in reports if one not in self.reports(mark)]
        came = f"no repeat of {words(lacking)}"
        if exam.expect("report-repeat", not lacking, "a refusal, and no receipt", due, came):
            self._check_receipt(*reports)
        self.receipted = reports[:-1] or reports
        self._unreceipted = reports[-1] if len(reports) > 1 else None
        exam.send(*map(_receipt, self.receipted))

    def _check_receipt(self, first: m.Report, *others: m.Report) -> None:
        exam, receipt = self._exam, _receipt(first)
        exam.send(receipt)
        exam.pause(exam.limit_s)
        mark = len(exam.heard)
        exam.pause(exam.limit_s)
        again = self.reports(mark)
        exam.require_alive()
        exam.expect("receipt", first not in again, receipt, "no more of that report", first)
        lacking = [one for one in others if one not in again]
        came = f"no repeat of {words(lacking)}"
        exam.expect("receipt", not lacking, receipt, "the other reports to go on", came)

    def _reports_of(self, link: _Link, mark: int = 0) -> list[m.Report]:
        """Return a link's reports that came after `heard` had the length `mark`."""
        heard = self._exam.heard
        for place in range(self._sorted, len(heard)):
            report = heard[place].message
            if isinstance(report, m.Report) and (answered := self._answered_by(report)):
                self._reports[answered.order][place] = report
        self._sorted = len(heard)
        return [one for place, one in self._reports[link.order].items() if place >= mark]

    def _answered_by(self, report: m.Report) -> _Link | None:
        """Return the link that a report is for, by its order or else by its time and target."""
        links = self._links if report.satellite == self._exam.name else []
        named = [one for one in links if one.order == report.order]
        alike = named or [one for one in links if one.start_ms == report.time_ms]
        return min(alike, key=lambda one: one.target != report.target, default=None)

    def _early_ms(self, link: _Link) -> int:
        """Return how long before a link's end its first report came."""
        return link.end_ms - self._exam.heard[min(self._reports[link.order])].time_ms

    def _in_time(self) -> str:
        return f"its report within {self._patience_s():g} s (see --distil)"

    def _patience_s(self) -> float:
        return self._exam.settings.distil_s + self._exam.limit_s

    def _revise(self, *contacts: m.Contact) -> m.Timeline:
        timeline = self._exam.send_timeline(contacts)
        self._revision = timeline.revision
        return timeline

    def _note(self, check: str, told: m.Contact | m.Command, sent: str, *, is_due: bool) -> _Link:
        if isinstance(told, m.Command):
            place = told.target, told.time_ms, told.time_ms + told.duration_ms
        else:
            place = told.station, told.start_ms, told.end_ms
        relay = told.relay if isinstance(told, m.Command) else "stored"
        link = _Link(check, told.order, *place, sent, is_due, isinstance(told, m.Command), relay)
        self._links.append(link)
        return link

    def _new_contact(
        self, station: str, start_ms: int, length_ms: int, setup_ms: int = 0
    ) -> m.Contact:
        return m.Contact(
            order=new_order(),
            satellite=self._exam.name,
            station=station,
            start_ms=start_ms,
            end_ms=start_ms + length_ms,
            setup_ms=setup_ms or self._slot_ms,
        )

    def _new_command(self, target: str, time_ms: int) -> m.Command:
        return m.Command(
            satellite=self._exam.name,
            time_ms=time_ms,
            duration_ms=self._contact_ms,
            relay="stored",
            target=target,
            satellites=(self._exam.name,),
            stations=(target,),
            order=new_order(),
        )

    def _new_live_command(self, satellites: tuple[str, ...]) -> m.Command:
        """Return a command that need not last for --contact, since its key is not used."""
        demand = "-".join(self._stations)[: limits.NAME_CHARACTERS]
        changes = {"relay": "live", "satellites": satellites, "stations": self._stations}
        return self._new_command(demand, now_ms()).model_copy(
            update=changes | {"duration_ms": 2 * self._slot_ms}
        )


def _receipt(report: m.Report) -> m.Receipt:
    return m.Receipt(satellite=report.satellite, time_ms=report.time_ms)
