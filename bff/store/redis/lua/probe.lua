-- Tries each command that a paid call needs, on keys of its own.
-- KEYS: one key of each stored format
-- Returns {command, error} for the first that Redis refuses, or {}.
local text, hash, set = KEYS[1], KEYS[2], KEYS[3]
local commands = {
  {'SET', text, 1, 'EX', 60}, {'GET', text}, {'PTTL', text}, {'EXISTS', text},
  {'DEL', hash, set},
  {'HSET', hash, 'a', 1}, {'PEXPIRE', hash, 60000}, {'HINCRBY', hash, 'a', 1}, {'HGET', hash, 'a'},
  {'HMGET', hash, 'a'}, {'HGETALL', hash}, {'HLEN', hash}, {'HSCAN', hash, 0}, {'HDEL', hash, 'a'},
  {'ZADD', set, 1, 'a'}, {'ZCOUNT', set, 0, 1}, {'ZRANGE', set, 0, 0}, {'ZREMRANGEBYRANK', set, 0, 0},
  {'EXPIREAT', set, 1},
}
for _, command in ipairs(commands) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then
    return {command[1], reply.err}
  end
end
return {}
