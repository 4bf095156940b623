-- Replaces or deletes a value, if it starts with its owner's text. Returns {replicas, 1}.
-- ARGV: that text, the new value's life in ms, and the new value unless it is to be deleted
if string.sub(redis.call('GET', KEYS[1]) or '', 1, #ARGV[1]) == ARGV[1] then
  if ARGV[3] then
    redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[2])
  else
    redis.call('DEL', KEYS[1])
  end
end
return {replicas(), 1}
