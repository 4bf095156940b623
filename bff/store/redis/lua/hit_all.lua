-- Adds one cost to several of hit.lua's counters or, if it does not fit in one of them, to none.
-- KEYS: the counters, all in one cluster slot
-- ARGV: the cost; then, for each counter, "<limit> <window in seconds>"
-- Returns the number, from 1, of the first counter that has no room; or 0 if the cost was added.
local cost, counters = ARGV[1], {}

for i, key in ipairs(KEYS) do
  local limit, seconds = string.match(ARGV[i + 1], '(%d+) (%d+)')
  local counter, lifetime = counter_after(key, limit, seconds, cost)
  if not counter then
    return i
  end
  counters[i] = {counter, lifetime}
end
for i, key in ipairs(KEYS) do
  redis.call('SET', key, counters[i][1], 'PX', counters[i][2])
end
return 0
