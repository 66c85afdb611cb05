"""The largest inputs accepted. The wire limits together keep a packet within PACKET_BYTES."""

MAX_SOURCES = 1024
MIN_WEIGHT = 1e-6
MAX_WEIGHT = 1e6
MAX_FEEDBACK_DELAY = 1000
MAX_CHANNELS = 256
MAX_SLOTS = 1_000_000_000
MAX_SEED = 2**63 - 1
MAX_SLOT_MS = 3_600_000
MAX_DELAY_MS = 60_000
MAX_MEASURED_TIMES = 10_000
MAX_TIMEOUT_S = 86_400
MAX_CELLS = 10_000
MAX_RUNS = 1_000_000  # of each cell
MAX_SCENARIO_BYTES = 8_000_000  # holds the largest source_mu, with all its digits
SERVER_PACKET_BYTES = 20_000_000  # on our own Mosquitto, and for all the pieces of a scenario
MAX_KEY_PARTS = 8
MAX_K7_BYTES = 250_000_000  # unpacked
MAX_K7_LINES = 5_000_000
MAX_K7_LINE_CHARS = 100_000
MAX_REPLAY_VALUES = 5_000_000  # changes × links × channels, which a run holds and stores

PACKET_BYTES = 256  # Arduino's PubSubClient silently drops anything larger
NAME_CHARS = 24
DEVICE_NAME = rf"^[A-Za-z0-9][A-Za-z0-9_.-]{{0,{NAME_CHARS - 1}}}$"
NAMESPACE_CHARS = 16
READING_BYTES = 48
LABEL_CHARS = 32  # in a join
PART_BYTES = 100  # of one part of a brief or a long label, as JSON
MAX_PARTS = 999
INT32_MAX = 2**31 - 1
