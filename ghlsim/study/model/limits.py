"""The sizes past which a study is refused."""

FILE_BYTES = 200_000
FILE_VALUES = 50_000  # with YAML aliases expanded
EXPRESSION_LENGTH = 2_000
ROWS = 1_000_000
COLUMNS = 500  # of the design, and of a vector or categorical covariate
VALUES_PER_REPLICATE = 20_000_000  # rows × columns
REPLICATES = 1_000_000
CELLS = 2_000
TOTAL_REPLICATES = 200_000_000
WORKERS = 256
PUBLISHED_ROWS = 20_000


LEVELS = 10  # in a list for alpha
FITS = 30  # and as many estimands
SHARDS = 10_000
