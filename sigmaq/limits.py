"""Every limit on input. Each lies above real use; docs/workloads.md lists them for users."""

# Documents. A million tasks, each with a command of 200 characters, fit in one.
MAX_BODY_BYTES = 256 * 2**20  # a request body, or a workload file after decompression
MAX_VALUES = 12_000_000  # numbers, strings, lists and objects, with YAML aliases expanded
MAX_ALIASED_VALUES = 5_000_000  # the share of those that YAML aliases may add
MAX_KEYS = 100_000  # in one object
MAX_DEPTH = 64  # lists and objects inside one another
MAX_ARGUMENT_DEPTH = 32  # the same, within `args` or `kwargs`

# Logs are read a line at a time, so they may be larger than workloads.
MAX_LOG_BYTES = 2 * 2**30
MAX_LINE_LENGTH = 8 * 2**20

# Sizes of one workload.
MAX_JOBS = 1_000_000
MAX_TASKS = 5_000_000  # after `count`
MAX_CLUSTERS = 1_000
MAX_MACHINES = 100_000  # in one cluster
MAX_TOTAL_MACHINES = 1_000_000
MAX_RETRIES = 1_000
MAX_GPUS = 1_024  # of one host
MAX_MEMORY = 2**30  # MiB

MAX_PARCEL_BYTES = 64 * 2**20  # one job's attached files, or one pickled function
MAX_INPUT_BYTES = 2**30  # the results that one task takes in, from all of its inputs
MAX_ATTACHED_FILES = 10_000

MAX_CANCELLED_AT_ONCE = 10_000  # jobs in one request
MAX_FOLLOWED_RANGES = 10_000  # of job ids, in one request

# Lengths of text, in characters.
MAX_NAME_LENGTH = 256
MAX_INPUT_NAME_LENGTH = 200  # An input's name is also used as a file's name.
MAX_TEXT_LENGTH = 100_000  # a command, path or variable
# Bytes of UTF-8 that Linux passes to a program as one argument, or as one `NAME=value`.
MAX_STRING_BYTES = 128 * 1024 - 1

# With all of these at their extremes an objective stays below 1e41, so its square is finite too.
MAX_SECONDS = 1e10  # 317 years
MAX_WEIGHT = 1e12
MIN_SPEED = 1e-6
MAX_SPEED = 1e6

# A token's limits.
DEFAULT_SHARE = 1.0
MIN_SHARE = 0.001
MAX_SHARE = 1e6
MAX_QUEUED = 10**12
MAX_STORED_BYTES = 2**50
