"""Sorted sets and geo."""

# Lexicographic ranges are defined only if all scores are equal, so they use a key of their own, NAMES.
SORTED_SETS = """
ZADD zset [NX|XX] [GT|LT] [CH] [INCR] (score name)...
ZADD zset ((score name)...|(serial serial)***)
ZREM zset ((name)...|(serial)***)
ZINCRBY zset score name
ZCARD zset
(ZSCORE|ZRANK|ZREVRANK) zset name
ZMSCORE zset (name)...
(ZCOUNT|ZREMRANGEBYSCORE) zset bound bound
ZREMRANGEBYRANK zset int int
(ZRANGE|ZREVRANGE) zset int int [WITHSCORES]
(ZRANGEBYSCORE|ZREVRANGEBYSCORE) zset bound bound [WITHSCORES] [LIMIT int int]
(ZRANGE|ZRANGESTORE zset) zset (int int|bound bound BYSCORE [LIMIT int int]) [REV] [WITHSCORES]
(ZPOPMIN|ZPOPMAX) zset [int]
ZMPOP (1 zset|2 zset zset|int zset) (MIN|MAX) [COUNT int]
(BZPOPMIN|BZPOPMAX) (zset)... timeout
BZMPOP timeout (1 zset|2 zset zset) (MIN|MAX) [COUNT int]
(ZUNION|ZINTER|ZDIFF) 2 zset (zset|set) [WEIGHTS score score] [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]
(ZUNIONSTORE|ZINTERSTORE|ZDIFFSTORE) zset (2|2|int) zset (zset|set) [WEIGHTS score score] [AGGREGATE (SUM|MIN|MAX)]
ZINTERCARD 2 zset (zset|set) [LIMIT int]
ZRANDMEMBER zset (0|100000|X) [WITHSCORES]
ZSCAN zset 0 COUNT 100000 [MATCH pattern]
ZADD NAMES ((0 name)...|(0 serial)***)
(ZLEXCOUNT|ZREMRANGEBYLEX) NAMES edge edge
((ZRANGEBYLEX|ZREVRANGEBYLEX) NAMES edge edge|ZRANGE NAMES edge edge BYLEX [REV]) [LIMIT int int]
"""

PLACES = """
GEOADD PLACES [NX|XX] [CH] (degrees degrees name)...
(GEOPOS|GEOHASH) PLACES (name)...
GEODIST PLACES name name [unit]
GEOSEARCH PLACES (FROMMEMBER name|FROMLONLAT degrees degrees) (BYRADIUS reach|BYBOX reach reach) unit [WITHDIST]
(GEORADIUS PLACES degrees degrees|GEORADIUSBYMEMBER PLACES name) reach unit [WITHCOORD] [WITHHASH] [STORE NEARBY]
GEOSEARCHSTORE NEARBY PLACES FROMLONLAT degrees degrees BYRADIUS reach unit; ZRANGE NEARBY 0 -1 WITHSCORES
"""

NEWER = """
ZADD zset (score name)...
(ZRANK|ZREVRANK) zset name WITHSCORE
(ZUNION|ZINTER) 2 zset (zset|set) [WEIGHTS score score] AGGREGATE COUNT [AGGREGATE MAX] [WITHSCORES]
(ZUNIONSTORE|ZINTERSTORE) zset 3 zset zset (zset|set) AGGREGATE COUNT [WEIGHTS score score score]
"""

VALKEY = """
ZADD zset ((degrees name)...|(serial serial)***)
ZSCAN zset 0 COUNT 100000 [MATCH pattern] NOSCORES
GEOADD PLACES (degrees degrees serial)...
GEOSEARCH PLACES BYPOLYGON corners [WITHDIST] [WITHHASH] [ASC COUNT 2]
GEOSEARCHSTORE NEARBY PLACES BYPOLYGON corners [STOREDIST]; ZRANGE NEARBY 0 -1 WITHSCORES
""".replace("corners", "(3|4 degrees degrees|5 degrees degrees degrees degrees)" + " degrees" * 6)

FAMILIES = [SORTED_SETS, PLACES]
REDIS_FAMILIES = [NEWER]
VALKEY_FAMILIES = [VALKEY]
