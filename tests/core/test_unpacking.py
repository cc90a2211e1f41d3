"""Users' files may come gzipped or zipped, and other binary formats are refused by name."""

import bz2
import gzip
import io
import lzma
import tarfile
import warnings
import zipfile

import pytest

from satlock_core.errors import InputError, SatlockWarning, warn
from satlock_core.files.reading import read_text, read_text_with
from satlock_core.files.tally import Tally, inputs_read, tally_text
from satlock_core.limits import MIB

TEXT = "time,cover\n2025-03-01T00:00Z,0.5\n"
DATA = TEXT.encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return packed.getvalue()


def tarred(data):
    packed, entry = io.BytesIO(), tarfile.TarInfo("cloud.csv")
    entry.size = len(data)
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def with_entry_bytes(archive, offset, new):
    """Return a zip with some bytes of its directory's first entry replaced."""
    at = archive.index(b"PK\x01\x02") + offset
    return archive[:at] + new + archive[at + len(new) :]


def cover_rows(text, source):
    """Count and warn before deciding whether the file is usable, as a real reader may."""
    tally = Tally(source)
    tally.use(text.count("\n"))
    tally.report()
    warn(f"{source.name} was tried")
    if not text.startswith("time,cover"):
        raise InputError(f"{source}: has no cover")
    return text


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(data):
        (tmp_path / "download").write_bytes(data)
        return (tmp_path / "download").relative_to(tmp_path)

    return save


PACKED = {
    "gzip": gzip.compress(DATA),
    "gzip appended to": gzip.compress(DATA[:9]) + gzip.compress(DATA[9:]),
    "gzip with padding": gzip.compress(DATA) + bytes(512),
    "gzip of UTF-16": gzip.compress(TEXT.encode("utf-16")),
    "zip": zipped({"cloud.csv": DATA}),
    "stored zip": zipped({"cloud.csv": DATA}, zipfile.ZIP_STORED),
    "zip that a server gzipped": gzip.compress(zipped({"cloud.csv": DATA})),
    "zip from macOS": zipped(
        {"a/": "", "a/cloud.csv": DATA, "a/.DS_Store": "x", "__MACOSX/a/._cloud.csv": "x"}
    ),
    "zip with papers": zipped({"README.md": "x", "a\\Licence.txt": "x", "a\\cloud.csv": DATA}),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_packed_file_reads_as_the_plain_one(saved, kind):
    assert read_text(saved(PACKED[kind]), MIB) == TEXT


ONE = zipped({"cloud.csv": DATA})
REFUSED = {
    "gzip file is cut short": gzip.compress(DATA)[:-5],
    r"gzip file is damaged \(its checksum fails": gzip.compress(DATA)[:-8] + b"12345678",
    "gzip file is damaged": gzip.compress(DATA) + b"more rows",
    "larger than the limit of 1 MiB once unpacked": gzip.compress(bytes(MIB + 1)),
    "1 MiB once unpacked": zipped({"a": bytes(MIB), "b": DATA}),
    "zip is cut short": ONE[:-30],
    r"cloud.csv: the zip is damaged \(its checksum fails": with_entry_bytes(ONE, 16, b"1234"),
    "zip is damaged": with_entry_bytes(zipped({"bomb": bytes(2 * MIB)}), 24, b"\1\0\0\0"),
    "cloud.csv: the zip is encrypted": with_entry_bytes(ONE, 8, b"\1"),
    "packed with bzip2": zipped({"cloud.csv": DATA}, zipfile.ZIP_BZIP2),
    "limit of 200 files": zipped({str(number): "" for number in range(201)}),
    "too many long files": zipped({str(number): "a\n" * 20_000 for number in range(7)}),
    "holds no file of data": zipped({"README": DATA}),
    "no file of data": zipped({}),
    "download/a.csv: the file is empty": zipped({"/a\x1b.csv": ""}),
    r"2 files that could be meant \(a, b\)": zipped({"a": DATA, "b": DATA}),
    "download/a.gz: this is an archive inside": zipped({"a.gz": gzip.compress(DATA)}),
    "xlsx.*as CSV": zipped({"[Content_Types].xml": "<a/>", "xl/workbook.xml": "<a/>"}),
    "ods.*as CSV": zipped({"content.xml": "<a/>", "META-INF/manifest.xml": "<a/>"}),
    "kmz.*as CSV": zipped({"doc.kml": "<kml/>"}),
    r"\.xls\b.*as CSV": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500),
    "GRIB.*NetCDF": b"GRIB\0\0\0\2" + bytes(100),
    "HDF5": b"\x89HDF\r\n\x1a\n" + bytes(100),
    "Parquet": b"PAR1\x15\x04" + bytes(100) + b"PAR1",
    "bzip2 archive": bz2.compress(DATA),
    "xz archive": lzma.compress(DATA, preset=0),
    "7z archive": b"7z\xbc\xaf\x27\x1c\0\4",
    "tar archive": gzip.compress(tarred(DATA)),
    "PDF": b"%PDF-1.7\n",
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_unpacked_is_refused_with_its_cause(saved, words):
    with pytest.raises(InputError, match=words):
        read_text(saved(REFUSED[words]), MIB)


@pytest.mark.parametrize("start", ["PAR1", "GRIB", "BZh9", "PK", "CDF", "MM", "II*", "BUFR"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_text_that_begins_like_a_binary_format_is_text(saved, start, encoding):
    assert read_text(saved(f"{start},47,15\n".encode(encoding)), MIB) == f"{start},47,15\n"


def test_only_the_member_that_is_used_warns_and_is_counted(saved):
    path = saved(zipped({"README": "x", "stations.txt": "id\n", "produkt.txt": DATA}))
    with inputs_read() as rows, pytest.warns(SatlockWarning) as caught:
        assert read_text_with(cover_rows, path, MIB) == TEXT
    assert [str(one.message) for one in caught] == ["produkt.txt was tried"]
    assert [tally_text(row) for row in rows] == [
        "download: used 1 of 3 files (1: not data, from README; "
        "1: not readable as this kind of file, from stations.txt).",
        "download/produkt.txt: used 2 of 2 rows.",
    ]


def test_a_zip_with_nothing_usable_gives_the_reasons_of_its_largest_members(saved):
    path = saved(zipped({f"{size}.txt": "x" * size for size in range(1, 7)}))
    with warnings.catch_warnings(action="error"), pytest.raises(InputError) as caught:
        read_text_with(cover_rows, path, MIB)
    assert str(caught.value).split("\n  ") == [
        "download: none of the zip's 6 files can be used:",
        *(f"download/{size}.txt: has no cover" for size in (6, 5, 4, 3)),
        "and 2 more",
    ]


@pytest.mark.parametrize("kind", ["gzip", "zip"])
def test_no_damaged_byte_gives_other_text_or_another_error(saved, kind):
    whole = PACKED[kind]
    for at in range(4, len(whole)):
        for byte in (0, 0x40, 0xFF):
            try:
                text = read_text(saved(whole[:at] + bytes([byte]) + whole[at + 1 :]), MIB)
            except InputError:
                continue
            assert text == TEXT


def strict_rows(text, source):
    if text.endswith(","):
        raise InputError(f"{source}, line 2: has no value")
    if not text.endswith("0.5\n"):
        raise InputError(f"{source}: has no cover")
    return text


@pytest.mark.parametrize(
    "other", ["time,cover\n2025-06", "date,cloud\n2025-06-01,", "", "<html>503</html>"]
)
def test_a_damaged_member_of_the_wanted_kind_is_lost(saved, other):
    path = saved(zipped({"may.csv": DATA, "june.csv": other, "places.csv": "id,name\n"}))
    with inputs_read() as rows, pytest.warns(SatlockWarning, match="only a part.*\n.*june.csv"):
        assert read_text_with(strict_rows, path, MIB) == TEXT
    left_out = [(one["first"], one["count"], one["lost"]) for one in rows[0]["left_out"]]
    assert left_out == [("june.csv", 1, True), ("places.csv", 1, False)]


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ("<!DOCTYPE html><html><body>404</body></html>", "a web page.*\n.*has no cover"),
        ('\ufeff<?xml version="1.0"?>\n<!-- proxy -->\n<HTML>', "a web page"),
        ('[{"error": "You must be logged in"}]', "error from the service.*must be logged in"),
        ('{"message": "Over the sea", "status": 400}', "error from the service.*Over the sea"),
        ('{"error": false, "message": "ok", "rows": []}', "^download: has no cover"),
        ("<kml><description><html>", "^download: has no cover"),
    ],
)
def test_a_failed_download_is_named_whatever_the_reader(saved, reply, words):
    with pytest.raises(InputError, match=words):
        read_text_with(strict_rows, saved(reply.encode()), MIB)


def test_a_web_page_that_a_reader_can_use_is_read(saved):
    page = f"<html><pre>\n{TEXT}"
    assert read_text_with(strict_rows, saved(page.encode()), MIB) == page
