"""Hashes."""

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

FAMILIES = [HASHES]
