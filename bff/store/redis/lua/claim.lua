-- Stores a value unless there is one already.
-- KEYS: the record; and optionally the worker's heartbeat, which is set with it
-- ARGV: the value, its life in ms, and the heartbeat's life in ms
-- Returns {replicas, {the value that was there or nil, maxmemory, used memory}}.
local stored = redis.call('GET', KEYS[1])
if not stored then
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
  if KEYS[2] then
    redis.call('SET', KEYS[2], '', 'PX', ARGV[3])
  end
end
return {replicas(), {stored, memory()}}
