"""What a controller pairs while a key manager lags, restarts, flaps or freezes, or key is lost.

The terminal is a released one. Slots last a minute, and the key manager is read in each.
"""

from dataclasses import replace

import pytest

from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, send_upload
from support import START_MS, mission_of, plan_of
from talking import report, say

PER_MINUTE = 100  # of use, for A-B
HOUR_BITS = 60 * PER_MINUTE
MINUTES = 130
NEEDED_BITS = 2 * HOUR_BITS  # the top-ups of minutes 60 and 120
CAPACITY_BITS = 256_000


def at(minute):
    return START_MS + minute * 60_000


def supply_plan():
    rows = [(0, 0, (0,), 200_000), (2, 1, (0,), 200_000)]
    mission = replace(mission_of(rows, 1440, relay="stored", objective="supply"), slot_ms=60_000)
    use = {"use_bits_per_day": 24.0 * HOUR_BITS, "stock_bits": 2.0 * HOUR_BITS}
    demands = replace(mission.demands[0], **use), *mission.demands[1:]
    return plan_of(replace(mission, demands=demands))


PLAN = encode_plan(supply_plan())


class Site:
    """The users of A-B, who hold what the terminal has paired and they have not used."""

    def __init__(self, in_memory):
        self._start = lambda: in_memory(policy="greedy")
        self.controller = self._start()
        send_upload(self.controller, PLAN)
        say(self.controller, m.Tick(time_ms=at(-1)))
        self.minute, self.bits, self.paired_bits, self.dry_minutes = 0, 2 * HOUR_BITS, 0, 0
        self.use_bits, self.capacity_bits = PER_MINUTE, CAPACITY_BITS
        self.contact_bits = 200_000
        self.levels, self.arrivals = [], []
        """These have what was held in each minute, and what arrived in it."""

    def fly(self, until, *counts):
        """Fly up to a minute. Each of `counts` gives one reading in every minute, or None."""
        while self.minute < until:
            replies = say(
                self.controller,
                *(m.SkyReading(station=one, clear=True) for one in "ABC" if self.minute < 3),
                m.Heartbeat(satellites=("S0",)),
                m.Tick(time_ms=at(self.minute)),
            )
            self.arrivals.append(self._obey(replies))
            self.bits += self.arrivals[-1]
            self.levels.append(self.bits)
            for count in counts:
                self._read(count(self))
            self.dry_minutes += self.bits < self.use_bits
            self.bits = max(0, self.bits - self.use_bits)
            self.minute += 1
        return self

    def restart_controller(self):
        self.controller.close()
        self.controller = self._start()

    @property
    def doubts(self):
        return "".join(ask_status(self.controller).alarms.get("doubtful-stock", ()))

    @property
    def shown(self):
        return ask_status(self.controller).stocks[0]

    def _obey(self, replies):
        before = self.paired_bits
        for one in replies:
            if isinstance(one, m.Command):
                made = report(0, one.target, self.contact_bits, relay="stored")
                say(self.controller, made.model_copy(update={"time_ms": one.time_ms}))
            elif isinstance(one, m.Pair):
                self.paired_bits = sum(total.bits for total in one.totals)
                say(self.controller, m.Paired(satellite="S0", bits=self.paired_bits))
        return self.paired_bits - before

    def _read(self, count):
        if count is not None:
            bits, time_ms = count if isinstance(count, tuple) else (count, None)
            fields = {"bits": bits, "capacity_bits": self.capacity_bits, "time_ms": time_ms}
            assert say(self.controller, m.StockReading(demand="A-B", **fields)) == [m.Ack()]


@pytest.fixture
def site(in_memory):
    return Site(in_memory)


def true(site):
    return site.bits


def late(minutes):
    return lambda site: max(0, site.bits - sum(site.arrivals[-minutes:]))


def bit_by_bit(site):
    recent = site.arrivals[-8:]
    return site.bits - sum(bits * k // len(recent) for k, bits in enumerate(recent, 1))


def overtaken(site):
    minute = max(0, site.minute - 9)
    return site.levels[minute], at(minute)


SOUND_ENOUGH = {
    "two minutes late": [late(2)],
    "ten minutes late": [late(10)],
    "a little at a time": [bit_by_bit],
    "whole keys, late": [lambda site: late(5)(site) // 256 * 256],
    "all of it five minutes old": [lambda site: site.levels[max(0, site.minute - 5)]],
    "restarts": [lambda site: 0 if site.minute in (30, 31, 61) else site.bits],
    "out of order": [lambda site: (site.bits, at(site.minute)), overtaken],
    "two sites": [true, late(4)],
}


@pytest.mark.parametrize("counts", SOUND_ENOUGH.values(), ids=SOUND_ENOUGH)
def test_only_what_is_needed_is_paired(site, counts):
    site.fly(MINUTES, *counts)
    assert NEEDED_BITS - 5 * PER_MINUTE <= site.paired_bits <= NEEDED_BITS
    assert (site.dry_minutes, site.doubts, site.shown.read_ms) == (0, "", at(MINUTES - 1))


def test_key_that_is_not_shown_yet_is_pending(site):
    shown = site.fly(62, late(5)).shown
    assert (shown.bits, shown.pending_bits) == (HOUR_BITS - PER_MINUTE, HOUR_BITS)
    shown = site.fly(67, late(5)).shown
    assert (shown.bits, shown.pending_bits) == (2 * HOUR_BITS - 6 * PER_MINUTE, 0)


def test_a_restarted_controller_remembers_what_was_not_shown_and_believes_no_old_zero(site):
    site.fly(62, late(9)).restart_controller()
    site.fly(75, late(9)).fly(76, lambda site: 0).restart_controller()
    assert site.fly(80).fly(90, true).paired_bits == HOUR_BITS


@pytest.mark.parametrize("counts", [[true], [late(2)], [true, late(4)]])
def test_a_real_loss_is_shown_at_once_and_made_good_in_three_minutes(site, counts):
    site.fly(30, *counts).bits = 0
    assert (site.fly(31, *counts).shown.bits, site.paired_bits) == (0, 0)
    assert site.fly(34, *counts).paired_bits == (120 - 33) * PER_MINUTE
    assert site.fly(59, *counts).paired_bits == (120 - 33) * PER_MINUTE
    assert site.dry_minutes == 3


def test_a_loss_just_after_a_delivery_is_made_good_in_full_once_no_lag_explains_it(site):
    site.fly(62, true).bits = 0
    assert site.fly(66, true).bits > 0
    assert site.fly(79, true).bits == pytest.approx((180 - 79) * PER_MINUTE, rel=0.05)


@pytest.mark.parametrize("factor", [0, 4])
def test_the_top_ups_follow_a_use_that_is_not_the_stated_one(site, factor):
    site.fly(5, true).use_bits = factor * PER_MINUTE
    site.fly(MINUTES, true)
    assert (site.dry_minutes, site.doubts) == (0, "")
    assert site.bits <= (2 if factor else 3) * HOUR_BITS


@pytest.mark.parametrize("minute", [10, 55])
def test_a_frozen_count_neither_drains_the_pools_nor_starves_the_users(site, minute):
    frozen_bits = site.fly(minute, true).bits
    site.fly(MINUTES, lambda site: frozen_bits)
    assert (site.paired_bits, site.shown.bits) == (NEEDED_BITS, site.levels[-1])
    assert "has not changed, though key was delivered" in site.doubts
    assert site.fly(MINUTES + 2, true).doubts == ""


def test_a_count_that_stays_at_zero_costs_one_top_up(site):
    site.fly(20, true).fly(MINUTES, lambda site: 0)
    assert site.paired_bits <= NEEDED_BITS + 2 * HOUR_BITS and "has not changed" in site.doubts


def test_a_count_that_flaps_raises_the_alarm_and_a_loss_behind_it_is_still_made_good(site):
    def flapping(site):
        return site.bits * (site.minute % 2)

    assert site.fly(10, true).fly(50, flapping).paired_bits == 0
    assert "keeps falling and coming back" in site.doubts
    site.bits = 1000
    assert 6000 < site.fly(56, flapping).bits < 7000


def test_a_count_that_is_often_away_for_minutes_costs_one_top_up(site):
    site.fly(10, true).fly(MINUTES, lambda site: site.bits * (site.minute % 20 >= 6))
    assert site.paired_bits <= NEEDED_BITS + 2 * HOUR_BITS


def test_a_site_that_never_collects_its_keys_does_not_starve_the_users(site):
    site.fly(MINUTES, true, lambda site: 2 * HOUR_BITS + site.paired_bits)
    assert (site.paired_bits, site.dry_minutes) == (NEEDED_BITS, 0)
    assert "keeps falling and coming back" in site.doubts


def test_key_for_which_a_key_manager_has_no_room_is_not_taken_for_lost(site):
    site.capacity_bits = HOUR_BITS
    site.fly(MINUTES, lambda site: min(site.bits, HOUR_BITS - site.minute % 2))
    assert site.paired_bits == NEEDED_BITS


def test_a_key_manager_that_falls_silent_in_a_lag_leaves_the_delivery_in_stock(site):
    site.fly(62, late(5)).fly(75)
    assert (site.shown.bits, site.shown.pending_bits) == (site.levels[-1], 0)


@pytest.mark.parametrize("minute", [30, 59, 61])
def test_a_zero_that_is_taken_back_leaves_no_dry_time_across_a_restart(site, minute):
    site.fly(minute, true).fly(minute + 1, lambda site: 0).restart_controller()
    shown = site.fly(minute + 2, lambda site: 0).fly(70, true).shown
    assert (shown.dry_s, shown.dry_spells, shown.served_bits) == (0, 0, 69 * PER_MINUTE)


def test_a_zero_that_is_true_counts_as_dry_time_from_its_first_reading(site):
    site.fly(30, true).bits = 0
    shown = site.fly(40, true).shown
    assert (shown.dry_s, shown.dry_spells, shown.served_bits) == (180, 1, 36 * PER_MINUTE)


def test_a_zero_raises_low_stock_only_once_it_has_stood(site):
    def is_low():
        return "low-stock" in ask_status(site.controller).alarms

    site.contact_bits = 23 * HOUR_BITS  # with the stock, this is a little over a day's use
    assert site.fly(10, true).fly(12, lambda site: 0).shown.bits == 0 and not is_low()
    site.fly(14, lambda site: 0)
    assert is_low()
