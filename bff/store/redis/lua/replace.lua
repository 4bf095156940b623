-- Replaces or deletes a value, if it is the one expected. Returns {replicas, 1 if it was}.
-- ARGV: the value expected, the new one's life in ms, and the new one unless it is to be deleted
if redis.call('GET', KEYS[1]) ~= ARGV[1] then
  return {replicas(), 0}
end
if ARGV[3] then
  redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[2])
else
  redis.call('DEL', KEYS[1])
end
return {replicas(), 1}
