-- Adds counts to one shard, a hash of "<counter>:<caller>" -> count.
-- KEYS: the shard's counts, totals and leaders
-- ARGV: their expiry in Unix seconds; then pairs of field and amount
local before = redis.call('HLEN', KEYS[1])
summarise(KEYS[2], KEYS[3], ARGV, 2, function(field, amount)
  return redis.call('HINCRBY', KEYS[1], field, amount)
end)
redis.call('HINCRBY', KEYS[2], ':fields', redis.call('HLEN', KEYS[1]) - before)
for _, key in ipairs(KEYS) do
  redis.call('EXPIREAT', key, ARGV[1])
end
