-- Sliding-window hits, each admitted whole or not at all.
-- KEYS: one counter a hit
-- ARGV: for each hit, "<limit> <window in seconds> <cost>"
-- Returns a string with "1" for each hit admitted and "0" for each refused.
local verdicts = {}

for i, key in ipairs(KEYS) do
  local counter, lifetime = counter_after(key, string.match(ARGV[i], '(%d+) (%d+) (%d+)'))
  if counter then
    redis.call('SET', key, counter, 'PX', lifetime)
  end
  verdicts[i] = counter and '1' or '0'
end
return table.concat(verdicts)
