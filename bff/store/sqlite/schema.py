"""The file's tables. A new format only adds to the last, so two releases can share a file."""

from bff.store.base import RANKED

OLDEST_READER = 1  # the file's `user_version`: a release that knows only lower numbers refuses it

# Each table's key, then its values. Every row also has `expires`, in Unix seconds.
TABLES = {
    "windows": ("key", "previous INTEGER, current INTEGER, began REAL"),
    "ledger": ("period, account", "credits INTEGER"),
    "usage": ("day, caller, counter", "count INTEGER"),
    "agreed": ("name", "value INTEGER"),
    # Format 2. Only its own workers use `shares`, but they cannot open a file without it.
    "shares": ("period, account, writer", "charged INTEGER, refunded INTEGER, stamp INTEGER"),
    "usage_totals": ("day, counter", "count INTEGER, floor INTEGER"),
    "leaders": ("day, counter, caller", "count INTEGER"),  # those who have passed the floor
    "unsummed": ("day", "unused"),  # days with usage that the two tables above lack
    # Format 3.
    "reply_bytes": ("minute", "bytes INTEGER"),  # of the stored replies that expire in that minute
    "calls": ("id", "step INTEGER, credits INTEGER, trim_after REAL, record TEXT"),
}
# Written out, since SQLite uses a partial index only for the same words. ";" follows ":".
ACCOUNTS_IN = {prefix: f"account >= '{prefix}' AND account < '{prefix[:-1]};'" for prefix in RANKED}

# Triggers, so that what a format 1 worker counts is summed too.
_SUM_USAGE = """
    CREATE TRIGGER sum_usage_on_{event} AFTER {event} ON usage BEGIN
        INSERT INTO usage_totals VALUES (new.day, new.counter, {added}, 0, new.expires)
        ON CONFLICT (day, counter) DO UPDATE SET count = count + excluded.count;
        INSERT INTO leaders SELECT new.day, new.counter, new.caller, new.count, new.expires
        FROM usage_totals WHERE day = new.day AND counter = new.counter AND new.count > floor
        ON CONFLICT (day, counter, caller) DO UPDATE SET count = excluded.count;
    END
"""
# Hops from day to day: summing them all now would hold the write lock for too long.
_LIST_UNSUMMED = """
    WITH RECURSIVE days (day) AS (
        SELECT min(day) FROM usage
        UNION ALL
        SELECT (SELECT min(day) FROM usage WHERE day > days.day) FROM days WHERE day NOTNULL
    )
    INSERT INTO unsummed
    SELECT day, NULL, (SELECT expires FROM usage WHERE day = days.day) FROM days WHERE day NOTNULL
"""

_CREATE_TABLES = [
    statement
    for table, (key, values) in TABLES.items()
    for statement in (
        f"CREATE TABLE IF NOT EXISTS {table} ({key}, {values}, expires INTEGER,"
        f" PRIMARY KEY ({key})) WITHOUT ROWID",
        f"CREATE INDEX IF NOT EXISTS {table}_by_expiry ON {table} (expires)",
    )
]
_FORMAT_2 = [
    *_CREATE_TABLES,
    "CREATE TABLE records (key PRIMARY KEY, expires REAL, value TEXT)",
    "CREATE INDEX records_by_expiry ON records (expires)",
    "CREATE TABLE changes (id PRIMARY KEY, text) WITHOUT ROWID",
    "CREATE TABLE marks (name PRIMARY KEY, value) WITHOUT ROWID",
    "INSERT INTO marks SELECT 'opened', 1 FROM pragma_user_version WHERE user_version = 1",
    "CREATE INDEX shares_by_stamp ON shares (period, stamp)",
    f"CREATE INDEX callers_by_credits ON ledger (period, credits) WHERE {ACCOUNTS_IN['caller:']}",
    _SUM_USAGE.format(event="insert", added="new.count"),
    _SUM_USAGE.format(event="update", added="new.count - old.count"),
    _LIST_UNSUMMED,
]
_FORMAT_3 = [*_CREATE_TABLES, "CREATE INDEX calls_by_age ON calls (trim_after)"]

# Each list of statements is run on a file that lacks the table or index that it is named for.
SCHEMA = {"shares": _FORMAT_2, "calls_by_age": _FORMAT_3}
