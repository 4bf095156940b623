-- Stores a value unless one stands already. Returns {replicas, the one that stood or nil}.
-- ARGV: the value, its life in ms
local standing = redis.call('GET', KEYS[1])
if not standing then
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end
return {replicas(), standing}
