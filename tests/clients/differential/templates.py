"""The commands to try, by family, in the notation of `grammar`.

No reply or effect may depend on the clock or on chance. So lasting deadlines are absolute and far off, streams get
explicit ids, and a random pick asks for all members or none.
"""

STRINGS = """
SET string value [NX|XX] [GET] [KEEPTTL|EXAT second|PXAT millisecond]
(SET|SETNX|GETSET|APPEND) string (value|int)
(GET|GETDEL|STRLEN|INCR|DECR) string
(INCRBY|DECRBY) string int
INCRBYFLOAT string fraction
GETEX string [PERSIST|EXAT second|PXAT millisecond]
(GETRANGE|SUBSTR) string int int
SETRANGE string offset value
MGET (string)...
(MSET|MSETNX) (string value)...
SET ONE name; SET TWO name; LCS ONE TWO [LEN] [IDX] [MINMATCHLEN int] [WITHMATCHLEN]
SETBIT string offset bit
GETBIT string offset
BITCOUNT string [int int [BYTE|BIT]]
BITPOS string bit [int [int [BYTE|BIT]]]
BITOP (AND|OR|XOR|NOT) string (string)...
BITFIELD string (GET width offset|[OVERFLOW (WRAP|SAT)] (SET|INCRBY) width offset count)...
BITFIELD string INCRBY u1 9000 1 OVERFLOW FAIL ((SET|INCRBY) width offset count)...
BITFIELD_RO string (GET width offset)...
"""

# HyperLogLogs have their own keys, since Larder is documented to differ on one that a string command has altered.
COUNTERS = """
PFADD counter [(name)...|(serial)***]
PFCOUNT (counter)...
PFMERGE (counter)...
(DEL|TYPE) counter
"""

# After an out-of-range number, Redis's SORT refuses all numbers until errno is cleared. The SSCAN before it does that.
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
SSCAN ABSENT 0; (SORT|SORT_RO) (list|set|zset) [LIMIT int int] [GET #] [GET weights] [ASC|DESC] [ALPHA]
SSCAN ABSENT 0; SORT (list|set|zset) [LIMIT int int] [GET #] [GET weights] [DESC] [BY weights] [STORE list]
"""

HASHES = """
(HSET|HMSET) hash (name (value|int))...
HSET hash (serial name)***
HDEL hash ((name)...|(serial)***)
HSETNX hash name value
(HGET|HEXISTS|HSTRLEN) hash name
HMGET hash (name)...
(HLEN|HGETALL|HKEYS|HVALS) hash
HINCRBY hash name int
HINCRBYFLOAT hash name fraction
HRANDFIELD hash (0|100000|X) [WITHVALUES]
HSCAN hash 0 COUNT 100000 [MATCH pattern]
"""

LISTS = """
(LPUSH|RPUSH|LPUSHX|RPUSHX) list (value)...
(LPUSH|RPUSH) list ((name)...|(serial)***)
(LPOP|RPOP) list [int]
LLEN list
LINDEX list int
LSET list int value
(LRANGE|LTRIM) list int int
LREM list int value
LINSERT list (BEFORE|AFTER) value value
LPOS list value [RANK int] [COUNT int] [MAXLEN int]
LMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)
RPOPLPUSH list list
LMPOP (1 list|2 list list|int list) (LEFT|RIGHT) [COUNT int]
(BLPOP|BRPOP) (list)... timeout
(BLMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)|BRPOPLPUSH list list) timeout
BLMPOP timeout (1 list|2 list list) (LEFT|RIGHT) [COUNT int]
"""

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

STREAMS = """
XADD stream [NOMKSTREAM] [MAXLEN [=] int|MINID id] fresh (name value)...
XADD stream fresh name value; XADD stream fresh name value; XADD stream fresh name value
(XADD stream fresh name name;)*** XLEN stream
(XRANGE stream (-|id) (+|id)|XREVRANGE stream (+|id) (-|id)) [COUNT int]
XDEL stream (id)...
XTRIM stream (MAXLEN [=] int|MINID id) [LIMIT int]
XSETID stream id [ENTRIESADDED total] [MAXDELETEDID id]
XREAD [COUNT int] [BLOCK 1] STREAMS (stream (id|$)|stream stream id id)
XGROUP (CREATE|CREATE|SETID) stream group (id|0|$) [MKSTREAM] [ENTRIESREAD total]
XGROUP (DESTROY stream group|(CREATECONSUMER|DELCONSUMER) stream group consumer)
XREADGROUP GROUP group consumer [COUNT int] [NOACK] STREAMS stream >
XREADGROUP GROUP group consumer [COUNT int] [BLOCK 1] STREAMS (stream (id|0)|stream stream > (>|id))
XACK stream group (id)...
XPENDING stream group [[IDLE (0|99999999)] (-|id) (+|id) int [consumer]]
XCLAIM stream group consumer (0|0|99999999) (id)... [RETRYCOUNT int] [FORCE] [JUSTID] [LASTID id]
XAUTOCLAIM stream group consumer (0|0|99999999) (-|id) [COUNT int] [JUSTID]
XINFO (STREAM stream [FULL [COUNT int]]|GROUPS stream|CONSUMERS stream group)
"""

FAMILIES = [
    family.strip().splitlines()
    for family in (STRINGS, COUNTERS, KEYS, HASHES, LISTS, SETS, SORTED_SETS, PLACES, STREAMS)
]

# Each script gets one of the commands above as its ARGV.
SCRIPTS = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.pcall(unpack(ARGV))",
    "local reply = redis.pcall(unpack(ARGV)) return {type(reply), reply, redis.call('incr', 'RUNS') / 2}",
    "return cjson.encode({redis.call(unpack(ARGV))})",
    "return cmsgpack.unpack(cmsgpack.pack(redis.call(unpack(ARGV))))",
    "redis.call('publish', 'news', #ARGV) return redis.call(unpack(ARGV))",
    "redis.call(unpack(ARGV)) return redis.error_reply('LATE failure ' .. #ARGV)",
]
