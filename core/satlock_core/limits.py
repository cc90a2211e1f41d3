"""Every size limit. docs/scenarios.md and docs/protocol.md state them."""

MIB = 1 << 20

SATELLITES = 10_000
STATIONS = 200
DEMANDS = 500
SLOTS = 200_000  # in one plan
WINDOW_SLOTS = 4_000_000
WINDOW_STATION_SLOTS = STATIONS * SLOTS
OUTAGES = 1_000
OPTIONS = 2_000_000
PASS_SLOTS = 2_000  # in one pass of a contact mission
INTERVALS = 200_000_000  # that its contacts could collect over, in all passes
PASSES = 1_000_000
WINDOW_S = 366 * 86_400
SATELLITE_DAYS = 30_000
NAME_CHARACTERS = 80
HORIZON_POINTS = 3_600  # written in a scenario
HORIZON_FILE_LINES = 40_000
LEAST_QUANTITY, MOST_QUANTITY = 1e-100, 1e30  # of a link, whose formulas would overflow

SETTINGS_FILE_BYTES = 1 * MIB
DATA_FILE_BYTES = 32 * MIB
PLAN_BYTES = 128 * MIB
INFLATED_PLAN_BYTES = 512 * MIB
MODEL_BYTES = 16 * MIB
ORBIT_FILE_PARTS = 2_000_000  # lines, XML elements or JSON values
ELEMENT_SETS = 300_000  # more TLEs than fit in a file
EPHEMERIS_SEGMENTS = 20_000  # one an orbit, for three years
ZIP_ENTRIES = 200
ZIP_LONG_FILES = 6
GZIP_STREAMS = 100_000

CLOUD_LINES = 5_000_000
CLOUD_TABLES = 10_000  # in one file
OTHER_LINES = 200_000  # that are not plainly a table's rows, or that lie between two reports
REPORT_GROUPS = 750_000  # that differ, in a file of METAR
JSON_CONTAINERS = 2_000_000
JSON_STRINGS = 4_000_000  # other than keys
JSON_CELLS = 20_000_000  # records times their fields
JSON_DEPTH = 32
NETCDF_VALUES = 5_000_000  # at one point, of all of an ensemble's members
NETCDF_CHUNKS = 400_000  # that one point's values lie in
NETCDF_CHUNK_BYTES = 128 * MIB
NETCDF_UNPACKED_BYTES = 1024 * MIB

TOML_DEPTH = 16  # of brackets, and of the parts of one key
TOML_KEY_DOTS = 50_000  # in all keys together
TOML_WORD_CHARACTERS = 200  # of a number, or a key without quotes

REQUEST_BYTES = 1 * MIB
REPLY_BYTES = 64 * MIB
CHUNK_BYTES = 256 * 1024
SERIAL_FRAME_BYTES = 64 * 1024
CLAIM_SPANS = 1000
TROUBLE_CHARACTERS = 200
OUTAGES_OF_A_NAME = 100  # that an operator has declared, and that are not over

# A delivery of this size, with its slices and its parity, fits one frame on a serial line.
DELIVERY_BITS = 256 * 1024
DELIVERY_SLICES = 200  # on each side
INVENTORY_PARTS = 100
STATION_BLOCKS = 10_000  # in one message

SPOOL_FILE_BYTES = 64 * 1024  # unless the user sets another size, between the next two
SPOOL_FEWEST_FILE_BYTES, SPOOL_MOST_FILE_BYTES = 1024, CHUNK_BYTES
SPOOL_PARTS = 5000  # of one upload
SPOOL_REQUESTS = 100  # that have no answer
SPOOL_TABLE_ROWS = 10_000  # of each table that comes down
