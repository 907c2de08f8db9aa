"""Lists."""

LISTS = """
(LPUSH|RPUSH|LPUSHX|RPUSHX) list (value)...
(LPUSH|RPUSH) list ((name)...|(serial)***)
(LPOP|RPOP) list [int]
LLEN list
LINDEX list int
LSET list position value
(LRANGE|LTRIM) list int int
LREM list times value
LINSERT list (BEFORE|AFTER) value value
LPOS list value [RANK times] [COUNT int] [MAXLEN int]
LMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)
RPOPLPUSH list list
LMPOP (1 list|2 list list|int list) (LEFT|RIGHT) [COUNT int]
(BLPOP|BRPOP) (list)... timeout
(BLMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)|BRPOPLPUSH list list) timeout
BLMPOP timeout (1 list|2 list list) (LEFT|RIGHT) [COUNT int]
"""

FAMILIES = [LISTS]
RULES = {
    # Like "int" but without the lowest integer, which Larder accepts here as Redis 7.0 does.
    "times": ([*range(-3, 7), -1, 0, 100, -100], [2**63 - 1, 2**63, -(2**63) + 1, "01", "", "x"]),
    # Redis 8.8 looks only at the low 32 bits of LSET's index.
    "position": ([*range(-3, 7), -1, 0, 100, -100], [2**31 - 1, -(2**31), 2**63, "01", "", "x"]),
}
