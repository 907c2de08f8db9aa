"""Commands on keys of any type."""

# Larder sorts an empty or padded weight as Redis 7.0 does, and Redis 8 refuses it. So numbers get keys of their own.
KEYS = """
(DEL|UNLINK|EXISTS|TOUCH) (key)...
(TYPE|PERSIST|EXPIRETIME|PEXPIRETIME|TTL|PTTL) key
(EXPIREAT key second|PEXPIREAT key millisecond) [NX|XX|GT|LT]
(EXPIRE|PEXPIRE) key (0|-1|X) [NX|XX|GT|LT]
(SETEX BRIEF lifetime value|SET BRIEF value (EX|PX) lifetime|SET BRIEF 1; EXPIRE BRIEF lifetime); TTL BRIEF; DEL BRIEF
(RENAME|RENAMENX) key key
COPY key key [DB database] [REPLACE]
MOVE key database
SELECT database
SWAPDB database database
DBSIZE
KEYS pattern
SCAN 0 COUNT 100000 [MATCH pattern] [TYPE (STRING|LIST|HASH|SET|ZSET|STREAM)]
SORT (list|set|zset) STORE list BY NOSORT [LIMIT int int] [DESC]
(SORT|SORT_RO) (list|set|zset) [LIMIT int int] [GET #] [GET weights] [ASC|DESC] ALPHA
DEL NUMBERS; (RPUSH|SADD) NUMBERS (weight)...; SORT NUMBERS [LIMIT int int] [GET #] [GET weights] [DESC] [STORE list]
HSET WEIGHT:1 F weight; HSET WEIGHT:2 F weight; SORT (list|set|zset) BY WEIGHT:*->F [DESC] [LIMIT int int] [STORE list]
"""

FAMILIES = [KEYS]
RULES = {"weight": ([*range(-2, 5), "1.5", "-0.25"], ["inf", "nan", "1e400", "0x10", "x"])}
