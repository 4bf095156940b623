-- The summary of one shard of a day's usage, in two hashes beside its counts:
--   totals:  counter -> sum; ":floor:<counter>" -> the count to pass to become a leader; and
--            ":fields" -> how many counts are summed, which falls behind if format 1 adds one
--   leaders: the largest counts, under the same "<counter>:<caller>"
-- Callers fall evenly into 64 shards, so none holds more than KEPT of the day's first hundred.
local KEPT, TRIM_AT = 20, 160

local function trim(totals, leaders)
  local flat, by_counter = redis.call('HGETALL', leaders), {}
  for i = 1, #flat, 2 do
    local counter = string.match(flat[i], '[^:]*')
    by_counter[counter] = by_counter[counter] or {}
    table.insert(by_counter[counter], {field = flat[i], count = tonumber(flat[i + 1])})
  end
  for counter, entries in pairs(by_counter) do
    table.sort(entries, function(a, b) return a.count > b.count end)
    for i = KEPT + 1, #entries do
      redis.call('HDEL', leaders, entries[i].field)
    end
    if #entries > KEPT then
      redis.call('HSET', totals, ':floor:' .. counter, string.format('%.0f', entries[KEPT + 1].count))
    end
  end
end

-- Takes in pairs of field and amount from `flat[first]` on. `count_of` gives a field's new count.
local function summarise(totals, leaders, flat, first, count_of)
  local sums, floors = {}, {}
  for i = first, #flat, 2 do
    local counter, count = string.match(flat[i], '[^:]*'), count_of(flat[i], flat[i + 1])
    sums[counter] = (sums[counter] or 0) + flat[i + 1]
    floors[counter] = floors[counter] or tonumber(redis.call('HGET', totals, ':floor:' .. counter) or 0)
    if count > floors[counter] and redis.call('HSET', leaders, flat[i], string.format('%.0f', count)) == 1
      and redis.call('HLEN', leaders) > TRIM_AT then
      trim(totals, leaders)
      floors = {}
    end
  end
  for counter, sum in pairs(sums) do
    redis.call('HINCRBY', totals, counter, string.format('%.0f', sum))
  end
end

