-- Drops some of the operator's changes, adds others, and sets the stamp.
-- KEYS: the hash of changes, the stamp
-- ARGV: the stamp, how many ids to drop, those ids; then pairs of id and text
local last_dropped = 2 + ARGV[2]
redis.call('SET', KEYS[2], ARGV[1])
for i = 3, last_dropped do
  redis.call('HDEL', KEYS[1], ARGV[i])
end
for i = last_dropped + 1, #ARGV, 2 do
  redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
end
return {replicas(), 1}
