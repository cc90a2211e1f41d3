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
from satlock_hil.conform.session import TEST_NAME, Session, is_of_a_test, new_order, words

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
    """It must be reported. Otherwise it must not be."""
    is_command: bool
    relay: str


class Flying:
    def __init__(self, session: Session, stations: tuple[str, str]) -> None:
        self._session, self._stations, self._slot_ms = session, stations, session.slot_ms
        self._contact_ms = round(1000 * session.settings.contact_s)
        self._links: list[_Link] = []
        self._reports: defaultdict[str, dict[int, m.Report]] = defaultdict(dict)
        """By order, each report and repeat among the first `_sorted` messages, by its place."""
        self._sorted = self._revision = 0
        self.receipted: list[m.Report] = []
        self._unreceipted: m.Report | None = None
        """The report whose receipt is kept back until after a restart."""
        self._last: tuple[m.Contact, _Link] | None = None

    def check(self) -> None:
        session = self._session
        if session.heartbeat.timelines:
            self._revise()  # its own controller's contacts would get in the way
        else:
            session.skip(_OF_TIMELINES, "its heartbeat does not say `timelines`")
        if session.settings.commands:
            session.announce("Sending commands")
            self._command()
        else:
            session.skip(_OF_COMMANDS, "--no-commands says that it flies no plan of slots")
        if session.heartbeat.timelines:
            session.announce("Flying contacts")
            self._tempt(self._fly_contacts())
            self._withdraw()
        session.announce("Waiting for its reports")
        due = [link for link in self._links if link.is_due]
        self._await_reports(*due)
        self._judge_clock()
        self._judge_links()
        if any(link.check == "withdrawal" and self._reports_of(link) for link in due):
            self._begin_last_contact()
        elif session.heartbeat.timelines:
            session.skip(["revised-end"], "bringing an end forward needs `withdrawal` to pass")
        self._check_repeats()

    def await_last_contact(self) -> None:
        """Wait until the last contact must have begun."""
        if self._last:
            self._session.wait_until(self._last[0].start_ms + 2 * self._slot_ms)

    def shorten_last_contact(self, *, restarted: bool) -> None:
        """Bring the last contact's end forward, and expect its report."""
        if not self._last:
            return
        session, (contact, link) = self._session, self._last
        if not self._reports_of(link):
            session.announce("Bringing a contact's end forward")
            end_ms = now_ms() + 2 * self._slot_ms
            self._revise(contact.model_copy(update={"end_ms": end_ms}))
            session.timeline = None  # a later revision would leave it out, and so stop it
            session.wait_until(end_ms)
            if not self._await_reports(link):
                self._blame_for_last_contact(link, end_ms, restarted=restarted)
        elif restarted:
            session.skip(["revised-end"], "the restart ended the contact that was to be shortened")
        else:
            came = f"one {self._early_ms(link)} ms before it{_OR_THE_CLOCK}"
            session.expect("revised-end", False, link.sent, "a report after its end", came)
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
        session, mark = self._session, len(self._session.heard)
        if (report := self._unreceipted) and not session.has_failed("report-repeat", "receipt"):
            came = session.wait_for(lambda: report in session.since(mark, m.Report))
            session.expect("restart", came, "no receipt before the restart", report, "nothing")

    def tidy(self) -> None:
        """Stop the terminal, and give a receipt for every test's reports and for no others.

        A receipt for a real report would keep it from the real controller for good.
        """
        session = self._session
        session.is_quiet = False
        if self._revision:
            self._revise()
            session.note_revision(self._revision)
        ours = self.reports()
        ours += (one for one in session.since(0, m.Report) if is_of_a_test(one.order))
        session.send(*{one.time_ms: _receipt(one) for one in ours}.values())
        if any(link.is_due and not self._reports_of(link) for link in self._links):
            session.left.append(
                f"{session.name} may yet report a link of this test, which its own controller "
                "will refuse or hold. Another run of this test clears that."
            )

    def _command(self) -> None:
        """Send commands that must bring no report, and then ones that must."""
        session, first = self._session, self._stations[0]
        late_ms = round(_OVER_SLOTS * self._slot_ms)
        over = self._new_command(first, now_ms() - self._contact_ms - late_ms)
        session.send(over)
        sent = f"{late_ms} ms after its slot, {words(over)}"
        self._note("stale-command", over, sent, is_due=False)
        if not session.heartbeat.timelines:
            garbled = self._new_command(first, now_ms())
            link = self._note("garbled", garbled, session.send_garbled(garbled), is_due=False)
            session.wait_until(link.end_ms)
        for satellites in (TEST_NAME, session.name), (session.name,):
            live, is_first = self._new_live_command(satellites), len(satellites) == 1
            session.send(live)
            session.wait_until(self._note("commands", live, words(live), is_due=is_first).end_ms)
        for station in self._stations[: 1 if session.heartbeat.timelines else 2]:
            command = self._new_command(station, now_ms())
            link = self._note("commands", command, words(command), is_due=True)
            for time_ms in (link.start_ms + link.end_ms) // 2, link.end_ms:
                session.send(command)
                session.wait_until(time_ms)

    def _fly_contacts(self) -> m.Contact:
        """Fly a contact that is lengthened, one in silence, and one that is all setup.

        A fourth is withdrawn long before its start, which falls while `_tempt` sends no revision.
        """
        session, slot_ms, (first, second) = self._session, self._slot_ms, self._stations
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
        session.wait_until(longer.start_ms + slot_ms // 4)
        self._revise(longer, unheard, dark)
        session.wait_until(unheard.start_ms)
        session.is_quiet = True
        session.wait_until(unheard.end_ms)
        session.is_quiet = False
        session.wait_until(dark.end_ms)
        return dark

    def _tempt(self, flown: m.Contact) -> None:
        """Offer three contacts in turn that must not be begun."""
        session, length_ms, station = self._session, 2 * self._slot_ms, self._stations[1]
        twin = self._new_contact(station, flown.start_ms, now_ms() + length_ms - flown.start_ms)
        timeline = self._revise(twin)
        sent = f"a timeline with {words(twin)}, whose start is that of a contact that it has flown"
        session.wait_until(self._note("same-start", twin, sent, is_due=False).end_ms)
        session.timeline = None  # a repeat would put right a terminal that has been misled

        contact = self._new_contact(station, now_ms(), length_ms)
        stale = timeline.model_copy(update={"revision": self._revision - 1, "contacts": (contact,)})
        session.send(stale)
        sent = f"after revision {self._revision}, {words(stale)}"
        session.wait_until(self._note("stale-timeline", contact, sent, is_due=False).end_ms)

        contact = self._new_contact(station, now_ms(), length_ms)
        changes = {"revision": session.next_number(), "contacts": (contact,)}
        sent = session.send_garbled(timeline.model_copy(update=changes))
        session.wait_until(self._note("garbled", contact, sent, is_due=False).end_ms)

    def _withdraw(self) -> None:
        """Withdraw a contact in progress, whose own end is too late for it to be reported."""
        length_ms = 5 * self._slot_ms + round(1200 * self._patience_s())
        contact = self._new_contact(self._stations[0], now_ms(), length_ms)
        self._revise(contact)
        sent = f"a timeline with {words(contact)}, and two slots later one without it"
        self._note("withdrawal", contact, sent, is_due=True)
        self._session.wait_until(contact.start_ms + 2 * self._slot_ms)
        self._revise()

    def _begin_last_contact(self) -> None:
        """Begin a contact whose own end is too late for it to be reported."""
        length_s = self._session.settings.wait_s + 3 * self._patience_s()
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
            self._session.expect("restart", False, sent, due, "none")
        else:
            sent = f"{link.sent}, and while it was in progress one that ends it at {end_ms}"
            self._session.expect("revised-end", False, sent, due, f"none{_OR_THE_CLOCK}")

    def _await_reports(self, *links: _Link) -> bool:
        session = self._session
        came = session.wait_for(lambda: all(map(self._reports_of, links)), self._patience_s())
        if not came:
            session.require_alive()
        return came

    def _judge_clock(self) -> None:
        """Fail a fast clock, by the links whose ends were neither revised nor flown in silence."""
        session = self._session
        plain = (one for one in self._links if one.check in ("commands", "setup-only"))
        reported = (one for one in plain if one.is_due and self._reports_of(one))
        link = max(reported, key=self._early_ms, default=None)
        if link and (early_ms := self._early_ms(link)) > self._slot_ms / 2:
            due = "a report no sooner than half a slot before its end"
            came = f"one {early_ms} ms before it, so its clock is fast, or it stops early"
            session.expect("clock", False, link.sent, due, came)
            session.verdict.excuse(["revised-end", "unheard"], "it needs what failed in clock")

    def _judge_links(self) -> None:
        """Judge each link. That one was not flown proves nothing unless another of its kind was."""
        session, due = self._session, self._in_time()
        flown = {link.is_command for link in self._links if link.is_due and self._reports_of(link)}
        seen = {link.check for link in self._links if self._reports_of(link)}
        for link in self._links:
            if link.check == "same-start" and "setup-only" not in seen:
                continue  # the contact with whose start it was tempted may never have been begun
            reports = self._reports_of(link)
            if reports and link.is_due:
                session.expect(link.check, True, link.sent, due, reports)
                self._judge_figures(link, reports)
                self._judge_end(link, reports[0])
            elif link.is_due and (
                link.is_command in flown or link.check in ("commands", "contacts")
            ):
                session.expect(link.check, False, link.sent, due, f"none{_OR_THE_CLOCK}")
            elif not link.is_due and (reports or link.is_command in flown):
                hint = _OR_THE_CLOCK if link.check in ("stale-command", "withdrawal") else ""
                came = words(reports[:1]) + hint
                session.expect(link.check, not reports, link.sent, "no report", came)

    def _judge_figures(self, link: _Link, reports: list[m.Report]) -> None:
        session, first = self._session, reports[0]
        fields = {"time_ms": link.start_ms, "relay": link.relay, "target": link.target}
        is_right = first == first.model_copy(update=fields) and first.order in ("", link.order)
        session.expect("report", is_right, link.sent, f"a report with {fields}", first)
        is_possible = first.secret_bits <= first.detections
        session.expect("report", is_possible, link.sent, "no more key than detections", first)
        is_repeated = link.is_command and link.relay == "stored"
        check = "stale-command" if is_repeated else "report"
        sent = f"twice, {link.sent}" if is_repeated else link.sent
        session.expect(check, len(set(reports)) == 1, sent, "one report, never changed", reports)

    def _judge_end(self, link: _Link, first: m.Report) -> None:
        session, early_ms = self._session, self._early_ms(link)
        is_whole, came = (
            early_ms <= self._slot_ms / 2,
            f"one {early_ms} ms before it{_OR_THE_CLOCK}",
        )
        if link.check == "setup-only":
            counts = first.detections, first.secret_bits
            session.expect(link.check, counts == (0, 0), link.sent, "zeros for its counts", first)
        elif link.check == "unheard":
            session.expect(link.check, is_whole, link.sent, "a report after its end", came)
            if -early_ms > self._slot_ms / 2:
                session.skip(["revised-end"], _TOO_LATE)
        elif link.check == "contacts":
            session.expect("revised-end", is_whole, link.sent, "a report after its end", came)

    def _check_repeats(self) -> None:
        """Withhold every receipt, then give one, and then give all but the last."""
        session, reports = self._session, self.reports()
        if not reports:
            return
        session.announce("Withholding receipts")
        busy = m.Refusal(reason="busy", detail="this is a test; send it again")
        session.send(busy)
        mark, due = len(session.heard), f"each report again within {session.limit_s:g} s"
        if not session.wait_for(lambda: len(self.reports(mark)) >= len(reports)):
            session.require_alive()
        lacking = [one for one in reports if one not in self.reports(mark)]
        came = f"no repeat of {words(lacking)}"
        if session.expect("report-repeat", not lacking, "a refusal, and no receipt", due, came):
            self._check_receipt(*reports)
        self.receipted = reports[:-1] or reports
        self._unreceipted = reports[-1] if len(reports) > 1 else None
        session.send(*map(_receipt, self.receipted))

    def _check_receipt(self, first: m.Report, *others: m.Report) -> None:
        session, receipt = self._session, _receipt(first)
        session.send(receipt)
        session.pause(session.limit_s)
        mark = len(session.heard)
        session.pause(session.limit_s)
        again = self.reports(mark)
        session.require_alive()
        session.expect("receipt", first not in again, receipt, "no more of that report", first)
        lacking = [one for one in others if one not in again]
        came = f"no repeat of {words(lacking)}"
        session.expect("receipt", not lacking, receipt, "the other reports to go on", came)

    def _reports_of(self, link: _Link, mark: int = 0) -> list[m.Report]:
        """Return a link's reports that came after `heard` had the length `mark`."""
        heard = self._session.heard
        for place in range(self._sorted, len(heard)):
            report = heard[place].message
            if isinstance(report, m.Report) and (answered := self._answered_by(report)):
                self._reports[answered.order][place] = report
        self._sorted = len(heard)
        return [one for place, one in self._reports[link.order].items() if place >= mark]

    def _answered_by(self, report: m.Report) -> _Link | None:
        """Return the link that a report is for, by its order or else by its time and target."""
        links = self._links if report.satellite == self._session.name else []
        named = [one for one in links if one.order == report.order]
        alike = named or [one for one in links if one.start_ms == report.time_ms]
        return min(alike, key=lambda one: one.target != report.target, default=None)

    def _early_ms(self, link: _Link) -> int:
        """Return how long before a link's end its first report came."""
        return link.end_ms - self._session.heard[min(self._reports[link.order])].time_ms

    def _in_time(self) -> str:
        return f"its report within {self._patience_s():g} s (see --distil)"

    def _patience_s(self) -> float:
        return self._session.settings.distil_s + self._session.limit_s

    def _revise(self, *contacts: m.Contact) -> m.Timeline:
        timeline = self._session.send_timeline(contacts)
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
            satellite=self._session.name,
            station=station,
            start_ms=start_ms,
            end_ms=start_ms + length_ms,
            setup_ms=setup_ms or self._slot_ms,
        )

    def _new_command(self, target: str, time_ms: int) -> m.Command:
        return m.Command(
            satellite=self._session.name,
            time_ms=time_ms,
            duration_ms=self._contact_ms,
            relay="stored",
            target=target,
            satellites=(self._session.name,),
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
