"""Sets."""

SETS = """
(SADD|SADD|SREM) set ((name)...|(int)...)
(SADD|SREM) set (serial)***
(SCARD|SMEMBERS) set
SISMEMBER set name
SMISMEMBER set (name)...
SMOVE set set name
(SUNION|SINTER|SDIFF) (set)...
(SUNIONSTORE|SINTERSTORE|SDIFFSTORE) set (set)...
SINTERCARD (1 set|2 set set|int set) [LIMIT int]
(SPOP|SRANDMEMBER) set (0|100000|X)
SSCAN set 0 COUNT 100000 [MATCH pattern]
"""

FAMILIES = [SETS]
