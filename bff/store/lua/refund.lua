-- Takes credits off every line, stopping at zero.
-- KEYS: each line's period, a hash of account -> credits
-- ARGV: credits; then each line's account
for i, key in ipairs(KEYS) do
  local amount = math.min(tonumber(ARGV[1]), tonumber(redis.call('HGET', key, ARGV[i + 1]) or 0))
  if amount > 0 then
    redis.call('HINCRBY', key, ARGV[i + 1], string.format('%.0f', -amount))
  end
end
