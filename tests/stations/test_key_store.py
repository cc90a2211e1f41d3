"""A station's key store, against a model that keeps each bit as a character."""

import json
import os
import random
import shutil
import sqlite3
import stat
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satlock_core.errors import InputError
from satlock_core.station import records
from satlock_core.station.outbox import delivery_path
from satlock_core.station.station import KeyFolders, Station
from satlock_core.wire import messages as m

ORDERS = "a1", "b2", "c3"
BLOCK = random.Random(1).randbytes(64)


class Site:
    """A station with its folders, and the site's software that fills and empties them."""

    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.blocks, self.deliveries = folder / "blocks", folder / "deliveries"
        self.station = self.start()

    def start(self):
        return Station("Graz", self.state, KeyFolders(self.blocks, self.deliveries))

    def restart(self):
        self.station.close()
        self.station = self.start()

    def put(self, order, data):
        (self.blocks / f"{order}.key").write_bytes(data)
        return self.station.take_blocks()

    def hand(self, *args, **fields):
        (consigned,) = self.station.receive(consignment(*args, **fields), 0)
        return consigned

    def collect(self):
        files = {path.name: path.read_bytes() for path in self.deliveries.glob("*/*")}
        for path in self.deliveries.glob("*/*"):
            path.unlink()
        return files

    def has_anywhere(self, data):
        return any(data in path.read_bytes() for path in self.folder.rglob("*") if path.is_file())


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.station.close()


def as_slices(runs):
    return tuple(m.Slice(order=order, offset_bits=at, bits=bits) for order, at, bits in runs)


def consignment(number, runs, keep_bits=None, parity=None, **names):
    return m.Consignment(
        **{"station": "Graz", "satellite": "Sat", "demand": "link", "partner": "Matera"} | names,
        number=number,
        first=parity is None,
        slices=as_slices(runs),
        keep_bits=keep_bits,
        parity=parity or b"",
    )


def as_text(data):
    return "".join(f"{byte:08b}" for byte in data)


def as_bytes(text):
    return bytes(int(text[at : at + 8], 2) for at in range(0, len(text) - 7, 8))


class Model:
    def __init__(self):
        self.blocks, self.used, self.done = {}, set(), {}

    def leading(self, runs):
        text, named = "", set()
        for order, at in places(runs):
            if at >= len(self.blocks.get(order, "")) or (order, at) in self.used | named:
                break
            text += self.blocks[order][at]
            named.add((order, at))
        return text

    def left(self, order):
        return ["-" if (order, at) in self.used else b for at, b in enumerate(self.blocks[order])]

    def hand(self, number, runs, keep_bits, parity):
        """Return the bits, whether it is done, the awaited blocks, and the key."""
        if number in self.done:
            earlier, bits = self.done[number]
            return (bits, True, (), b"") if earlier == runs else (0, keep_bits is not None, (), b"")
        text = self.leading(runs)
        if keep_bits is None:
            awaited = dict.fromkeys(order for order, *_ in runs if order not in self.blocks)
            return len(text), False, tuple(awaited), b""
        text = text[:keep_bits] if keep_bits <= len(text) else ""
        if parity:
            text = "".join("01"[a != b] for a, b in zip(text, as_text(parity), strict=False))
        self.used |= set(places(runs))
        self.done[number] = runs, len(text)
        return len(text), True, (), as_bytes(text)


def places(runs):
    return [(order, at) for order, first, bits in runs for at in range(first, first + bits)]


def some_runs(rng, model):
    """Return runs that mostly begin at a bit that is still unused."""
    runs = []
    for order in rng.choices(ORDERS, k=rng.choice((1, 1, 2, 3))):
        free = [at for at in range(200) if (order, at) not in model.used] or [0]
        runs.append((order, rng.choice((free[0], rng.choice(free), 3)), rng.randint(1, 40)))
    return runs


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 2**32))
def test_whatever_it_is_told_it_answers_releases_and_erases_as_the_model_does(seed):
    rng, model = random.Random(seed), Model()
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder))
        for _ in range(40):
            step = rng.choice(("put", "hand", "hand", "hand", "again", "discard", "restart"))
            runs, number = some_runs(rng, model), rng.randrange(40)
            if step == "put":
                order, data = rng.choice(ORDERS), rng.randbytes(rng.choice((0, 9, 25, 25, 25)))
                assert bool(site.put(order, data)) == (order not in model.blocks)
                model.blocks.setdefault(order, as_text(data))
            elif step == "discard":
                discard = m.Discard(device="station", name="Graz", slices=as_slices(runs))
                held = [r for r in runs if r[0] in model.blocks and set(model.left(r[0])) - {"-"}]
                assert site.station.receive(discard, 0) == []
                model.used |= set(places(held))
            elif step == "restart":
                site.restart()
            else:
                if step == "again" and model.done:
                    number, (runs, _) = rng.choice(sorted(model.done.items()))
                length = len(places(runs))
                keep_bits = rng.choice((None, 0, length, *[len(model.leading(runs))] * 3))
                parity = rng.choice((None, rng.randbytes((length + 7) // 8)))
                consigned = site.hand(number, runs, keep_bits, parity)
                *answer, key = model.hand(number, runs, keep_bits, parity)
                assert [consigned.bits, consigned.done, consigned.awaited] == answer
                assert site.collect() == ({f"Sat-{number}.key": key} if key else {})
            left = {order: "".join(model.left(order)) for order in model.blocks}
            on_disk = {p.name: p.read_bytes()[24:] for p in site.blocks.rglob("*") if p.is_file()}
            assert on_disk == {
                order: as_bytes(text.replace("-", "0"))
                for order, text in left.items()
                if text.strip("-")
            }
        request = m.InventoryRequest(device="station", name="Graz", token=1)
        (blocks,) = site.station.receive(request, 0)
        site.station.close()
    assert {one.order: one.bits for one in blocks.blocks} == {o: len(left[o]) for o in on_disk}
    assert blocks.last_numbers == ({"Sat": max(model.done)} if model.done else {})


class Killed(BaseException):
    pass


@pytest.mark.parametrize("trouble", [Killed, OSError])
def test_a_kill_or_a_full_disk_at_any_step_gives_the_file_exactly_once(tmp_path, trouble):
    steps_left, struck = 0, True

    def failing(real, error):
        def step(*args):
            nonlocal steps_left, struck
            steps_left -= 1
            if steps_left == 0 or (steps_left < 0 and trouble is Killed):
                struck = True
                raise error
            return real(*args)

        return step

    def deliver(site):
        site.station.take_blocks()
        return site.hand(1, [("a1", 0, 256)], 256) if site.station.unused_bits() else None

    step = 0
    while struck:
        steps_left = step = step + 1
        site, struck = Site(tmp_path / str(step)), False
        (site.blocks / "a1.key").write_bytes(BLOCK)
        with pytest.MonkeyPatch.context() as patch:
            for name in ("open", "fsync", "rename", "unlink", "pwrite", "mkdir"):
                patch.setattr(os, name, failing(getattr(os, name), trouble))
            in_sqlite = sqlite3.OperationalError if trouble is OSError else Killed
            for name in ("writing", "keep", "keep_block", "note_erased"):
                real = getattr(records.Records, name)
                patch.setattr(records.Records, name, failing(real, in_sqlite))
            try:
                confirmed = deliver(site)
            except (Killed, m.Refused):
                confirmed = None
        early = site.collect()
        assert early or not confirmed
        if trouble is Killed:
            site.restart()
        consigned = deliver(site)
        assert (consigned.bits, consigned.done) == (256, True)
        assert [*early.values(), *site.collect().values()] == [BLOCK[:32]]
        assert not site.has_anywhere(BLOCK[:8]) and not site.has_anywhere(BLOCK[24:32])
        site.hand(2, [("a1", 256, 256)], 256)
        assert site.collect() == {"Sat-2.key": BLOCK[32:]}
        site.station.close()
    assert step > 20


def test_key_is_for_its_owner_alone_and_never_in_the_state(site):
    site.put("a1", BLOCK)
    site.hand(1, [("a1", 0, 256)], 256)
    made = [site.state, *site.blocks.rglob("*"), site.deliveries, *site.deliveries.rglob("*")]
    assert {stat.filemode(path.stat().st_mode) for path in made} == {"drwx------", "-rw-------"}
    state = b"".join(path.read_bytes() for path in site.state.iterdir())
    assert not any(BLOCK[at : at + 8] in state for at in range(0, 64, 8))


def test_a_message_that_changes_nothing_writes_nothing(site, monkeypatch):
    site.put("a1", BLOCK)
    claim = m.Claim(satellite="Sat", station="Graz", number=1, until_ms=99, wanted=((0, 50),))
    repeats = claim, consignment(1, [("a1", 0, 8)], 8), consignment(2, [("a1", 8, 8)])
    for message in repeats:
        site.station.receive(message, 0)
    monkeypatch.setattr(records.Records, "writing", None)
    monkeypatch.setattr(os, "fsync", None)
    assert all(site.station.receive(message, 10) for message in repeats)
    assert site.station.take_blocks() == []


def test_foreign_files_are_left_alone_and_named_once(site, caplog):
    (site.folder / "elsewhere").write_bytes(BLOCK)
    (site.blocks / "a1.key").symlink_to(site.folder / "elsewhere")
    (site.blocks / "b2.key").mkdir()
    os.mkfifo(site.blocks / "c3.key")
    for name in ("notes.key", "d4.key.part"):
        (site.blocks / name).write_bytes(BLOCK)
    assert site.station.take_blocks() == site.station.take_blocks() == []
    assert len(list(site.blocks.glob("[!.]*"))) == 5
    assert (site.folder / "elsewhere").read_bytes() == BLOCK
    assert [Path(record.args[0]).stem for record in caplog.records] == [*ORDERS, "notes"]


def test_a_block_that_is_still_growing_is_left_until_it_has_settled(site):
    for length in (0, 10, 64):
        (site.blocks / "a1.key").write_bytes(BLOCK[:length])
        assert site.station.take_blocks(settled_only=True) == []
    (told,) = site.station.take_blocks(settled_only=True)
    assert told.blocks == (m.BlockLength(order="a1", bits=512),)


def test_a_block_that_has_yet_to_be_taken_in_is_not_said_to_be_awaited(site):
    (site.blocks / "a1.key").write_bytes(BLOCK)
    assert site.station.receive(consignment(1, [("a1", 0, 8)]), 0) == []
    site.station.take_blocks()
    assert site.hand(1, [("a1", 0, 8)]).bits == 8


def test_a_block_with_a_second_name_is_not_overwritten_under_that_name(site):
    (site.folder / "theirs").write_bytes(BLOCK)
    (site.blocks / "a1.key").hardlink_to(site.folder / "theirs")
    assert site.station.take_blocks()
    assert (site.folder / "theirs").read_bytes() == BLOCK


@pytest.mark.parametrize("mishap", ["old records", "no records", "no file", "short file"])
def test_erased_or_missing_bits_are_never_passed_off_as_key(site, mishap):
    site.put("a1", BLOCK)
    shutil.copytree(site.state, site.folder / "backup")
    site.hand(1, [("a1", 0, 256)], 256)
    site.collect()
    if mishap.endswith("records"):
        shutil.rmtree(site.state)
    if mishap == "old records":
        (site.folder / "backup").rename(site.state)
    elif mishap == "no file":
        (site.blocks / ".held/a1").unlink()
    elif mishap == "short file":
        os.truncate(site.blocks / ".held/a1", 70)
    site.restart()
    for number, offset_bits in ((2, 256), (3, 0)):
        assert site.hand(number, [("a1", offset_bits, 8)]).bits == 0
        assert site.hand(number, [("a1", offset_bits, 8)], 8).bits == 0
    assert site.collect() == {}


def test_a_file_in_the_way_is_kept_and_the_delivery_waits(site):
    site.put("a1", BLOCK)
    (site.deliveries / "link").mkdir()
    (site.deliveries / "link/Sat-1.key").write_bytes(b"theirs")
    with pytest.raises(m.Refused, match="in the way"):
        site.hand(1, [("a1", 0, 8)], 8)
    assert site.collect() == {"Sat-1.key": b"theirs"}
    assert site.hand(1, [("a1", 0, 8)], 8).bits == 8


@pytest.mark.parametrize(
    ("message", "why"),
    [
        (consignment(1, [("a1", 0, 16)], 16, b"x"), "a parity of 1 bytes"),
        (consignment(1, [("a1", 0, 300_000)], 8), "more than 262144"),
        (consignment(1, [("a1", 0, 16)], 16, station="Matera"), "not 'Matera'"),
        (m.Discard(device="station", name="Matera", slices=as_slices([("a1", 0, 8)])), "Matera"),
    ],
)
def test_a_message_that_is_unsound_or_for_another_station_touches_nothing(site, message, why):
    site.put("a1", BLOCK)
    with pytest.raises(m.Refused, match=why):
        site.station.receive(message, 0)
    assert site.station.unused_bits() == {"a1": 512}


ODD = st.text(st.sampled_from("./\\%2EF-1 \0\né\u202e\U0001f6f0"), min_size=1, max_size=5)
NAMES = st.one_of(ODD, ODD.map(lambda end: "\U0001f6f0" * 150 + end))


@given(st.sets(st.tuples(NAMES, NAMES, st.sampled_from((1, 11, 2**44))), min_size=2, max_size=30))
def test_each_delivery_has_a_path_of_its_own_inside_the_folder(deliveries):
    paths = {delivery_path(*one, ".json") for one in deliveries}
    assert len(paths) == len(deliveries)
    for path in paths:
        assert len(path.parts) == 2 and not path.is_absolute()
        assert all(p[0] != "." and p.isprintable() and len(p.encode()) <= 255 for p in path.parts)


def test_plain_names_stay_as_they_are_and_odd_ones_are_escaped(site):
    site.put("a1", BLOCK)
    site.hand(1, [("a1", 0, 8)], 8, demand="Zürich-La Palma", satellite="QUBE 1.5")
    site.hand(2, [("a1", 8, 8)], 8, demand="..", satellite="../%2F")
    assert {str(path.relative_to(site.deliveries)) for path in site.deliveries.glob("*/*")} == {
        "Zürich-La Palma/QUBE 1.5-1.key",
        "%2E./%2E.%2F%252F-2.key",
    }


def test_without_key_folders_each_delivery_is_listed_once(tmp_path):
    station, runs = Station("Graz", tmp_path), [("a1", 3, 12), ("b2", 0, 4)]
    (asked,) = station.receive(consignment(7, runs), 0)
    assert (asked.bits, asked.awaited) == (16, ())
    order, path = consignment(7, runs, 15, b"\x0f\xf0"), tmp_path / "deliveries/link/Sat-7.json"
    (consigned,) = station.receive(order, 0)
    assert json.loads(path.read_text()) == {
        "format": 1,
        "station": "Graz",
        "satellite": "Sat",
        "number": 7,
        "demand": "link",
        "partner": "Matera",
        "first": False,
        "slices": [
            {"order": "a1", "offset_bits": 3, "bits": 12},
            {"order": "b2", "offset_bits": 0, "bits": 4},
        ],
        "keep_bits": 15,
        "parity": "0ff0",
    }
    path.unlink()
    assert station.receive(order, 0) == [consigned] and not path.exists()
    assert station.receive(consignment(8, runs), 0)[0].bits == 0
    told = station.receive(m.InventoryRequest(device="station", name="Graz", token=1), 0)
    assert told == [m.Blocks(station="Graz", blocks=(), last_numbers={"Sat": 7})]
    station.close()


def test_a_state_folder_that_is_anothers_or_later_or_damaged_is_refused(tmp_path):
    Station("Graz", tmp_path).close()
    with pytest.raises(InputError, match="state of the station 'Graz'"):
        Station("Matera", tmp_path)
    database = sqlite3.connect(tmp_path / "station.sqlite")
    database.execute("PRAGMA user_version = 3")
    database.close()
    with pytest.raises(InputError, match="has format 3"):
        Station("Graz", tmp_path)
    (tmp_path / "station.sqlite").write_bytes(BLOCK * 99)
    with pytest.raises(InputError, match="damaged"):
        Station("Graz", tmp_path)
