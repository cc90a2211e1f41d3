"""Gzip and zip are unpacked within a size limit, and other binary formats are refused by name.

Every format is told by its content, since downloads are often named for what they hold.
"""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits
from satlock_core.errors import InputError

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08"
_ZIP_ENTRY = b"PK\x01\x02"
_CHUNK_BYTES = 8192
_AGAIN = "download or copy it again"

_SHEET = "export the sheet as CSV"
_PLACES = "export its places as CSV or GeoJSON"
_UNPACK = "unpack it, and give the file inside"
_AS_TEXT = "export its data as text, such as CSV"

# Each row has the pattern of a file's first bytes, the format's name, and what to do.
_BINARY_FORMATS = (
    (rb"\x1f\x8b|PK\x03\x04", "an archive inside an archive", _UNPACK),
    (rb"BZh[1-9](1AY&SY|\x17rE8P)", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\0", "an xz archive", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"\x1f\x9d", "a Unix compress (.Z) archive", _UNPACK),
    (rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "an Excel workbook (.xls) or other Office file", _SHEET),
    (rb".{0,80}GRIB...[\x01\x02]", "a GRIB file", "download it as NetCDF or CSV instead"),
    (rb".{0,80}BUFR...[\x02-\x04]", "a BUFR file", _AS_TEXT),
    (rb"CDF[\x01\x02\x05]|\x89HDF\r\n", "a NetCDF or HDF5 file, read only for cloud", _AS_TEXT),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "convert it to NetCDF or CSV"),
    (rb"PAR1\x15", "a Parquet file", "export the table as CSV"),
    (rb"ARROW1\0", "an Arrow or Feather file", "export the table as CSV"),
    (rb"SQLite format 3\0", "an SQLite database or GeoPackage", "export the table as CSV"),
    (rb"\0\0\x27\x0a\0\0", "a shapefile", _PLACES),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _AS_TEXT),
    (rb"\x93NUMPY", "a NumPy file", _AS_TEXT),
    (rb"(DAF|NAIF)/(SPK |DAF)", "a SPICE kernel", "export the orbit as OEM"),
    (rb"%PDF-\d", "a PDF document", _AS_TEXT),
    (rb"\{\\rtf1", "a rich text (RTF) document", "save it as plain text"),
    (rb"\x89PNG\r\n|\xff\xd8\xff|II\*\0[^\0]\0\0|MM\0\*\0\0", "an image", _AS_TEXT),
)

# These are zips too. Each row has the pattern of a name that only such a zip holds.
_ZIPPED_FORMATS = (
    (r"xl/workbook\.(xml|bin)", "an Excel workbook (.xlsx)", _SHEET),
    (r"word/document\.xml", "a Word document (.docx)", "save it as plain text"),
    (r"META-INF/manifest\.xml", "an OpenDocument file (.ods)", _SHEET),
    (r"Index/Document\.iwa", "an Apple Numbers file", _SHEET),
    (r"(?i)[^/]*\.kml", "a Google Earth file (.kmz)", _PLACES),
)

_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/.*|\._[^/]*|\.DS_Store|Thumbs\.db|desktop\.ini"
    r"|(read_?me|licen[cs]e|copying)([-_. ][^/]*)?)$",
    re.IGNORECASE,
)


class Member(NamedTuple):
    """One file of a zip. Its data is None if its name shows that it holds none, like a README."""

    name: str
    data: bytes | None


def is_zip(data: bytes) -> bool:
    return data.startswith(_ZIP)


def is_gzip(data: bytes) -> bool:
    return data.startswith(_GZIP)


def refuse_binary_format(data: bytes, source: Path) -> None:
    """Raise an error that names the format, if this is a known one that is not plain text."""
    for pattern, name, advice in _BINARY_FORMATS:
        if re.match(pattern, data, re.DOTALL):
            raise InputError(f"{source}: this is {name}; {advice}")


def gunzip(data: bytes, path: Path, limit_bytes: int) -> bytes:
    """Return what a gzip file holds. One that was appended to has many streams, which are joined.

    The gzip module would take many seconds over a file of headers or of padding.
    """
    whole, at = bytearray(), 0
    padding_at = len(data.rstrip(b"\0"))
    for _ in range(limits.GZIP_STREAMS):
        stream = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)
        while not stream.eof:
            if not (chunk := data[at : at + _CHUNK_BYTES]):
                raise InputError(f"{path}: the gzip file is cut short; {_AGAIN}")
            try:
                whole += stream.decompress(chunk)
            except zlib.error as error:
                cause = "its checksum fails" if "data check" in str(error) else error
                raise InputError(f"{path}: the gzip file is damaged ({cause}); {_AGAIN}") from None
            if len(whole) > limit_bytes:
                raise too_large(path, limit_bytes, " once unpacked")
            at += len(chunk) - len(stream.unused_data)
        if at >= padding_at:
            return bytes(whole)
    raise InputError(f"{path}: joins more than {limits.GZIP_STREAMS:,} gzip files; unpack it first")


def unzip(data: bytes, path: Path, limit_bytes: int) -> list[Member]:
    """Return the files of a zip, which together must be within the limit."""
    if data.count(_ZIP_ENTRY) > limits.ZIP_ENTRIES:  # before zipfile spends seconds listing them
        raise InputError(
            f"{path}: the zip holds more than the limit of {limits.ZIP_ENTRIES} files; {_UNPACK}"
        )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _members(archive, path, limit_bytes)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError):
        raise InputError(f"{path}: the zip is cut short or damaged; {_AGAIN}") from None


def too_large(path: Path, limit_bytes: int, when: str = "") -> InputError:
    return InputError(
        f"{path}: larger than the limit of {limit_bytes // limits.MIB} MiB{when}; "
        "cut it down to the satellites, stations and dates that you need"
    )


def _members(archive: zipfile.ZipFile, path: Path, limit_bytes: int) -> list[Member]:
    named = [(entry.filename.replace("\\", "/"), entry) for entry in archive.infolist()]
    files = [(name, entry) for name, entry in named if not name.endswith("/")]
    for pattern, kind, advice in _ZIPPED_FORMATS:
        if any(re.fullmatch(pattern, name) for name, _ in files):
            raise InputError(f"{path}: this is {kind}; {advice}")
    wanted = [entry for name, entry in files if not _NOT_DATA.search(name[-500:])]
    if sum(entry.file_size for entry in wanted) > limit_bytes:
        raise too_large(path, limit_bytes, " once unpacked")
    return [
        Member(_shown(name), _extract(archive, entry, path) if entry in wanted else None)
        for name, entry in files
    ]


def _extract(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, path: Path) -> bytes:
    place = f"{path}/{_shown(entry.filename)}"
    if entry.flag_bits & 1:
        raise InputError(f"{place}: the zip is encrypted; {_UNPACK}")
    # With any other method, zipfile unpacks a whole block before it looks at the size.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        method = zipfile.compressor_names.get(entry.compress_type, "an unknown method")  # type: ignore[attr-defined]
        raise InputError(f"{place}: the zip is packed with {method}, not deflate; {_UNPACK}")
    try:
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        cause = "its checksum fails" if "CRC" in str(error) else "it cannot be unpacked"
        raise InputError(f"{place}: the zip is damaged ({cause}); {_AGAIN}") from None


def _shown(name: str) -> str:
    """Return a member's name as it is safe to print."""
    return "".join(filter(str.isprintable, name[-120:])).strip("/") or "unnamed"
