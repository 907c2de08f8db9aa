"""The scripts to try. Each gets one command as its ARGV."""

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
