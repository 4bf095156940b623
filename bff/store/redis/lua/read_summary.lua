-- Reads shards' totals, or their leaders in one counter.
-- KEYS: each shard's counts, totals and leaders
-- ARGV: the counter, if leaders are wanted
-- Returns {how many shards were read, {name, count, ...}}. It stops after a shard that had to be
-- summed afresh, so that Redis is never held for long.
local found, prefix = {}, ARGV[1] and ARGV[1] .. ':'

for shard = 1, #KEYS / 3 do
  local counts, totals, leaders = unpack(KEYS, 3 * shard - 2, 3 * shard)
  local fields = redis.call('HLEN', counts)
  local is_behind = fields ~= tonumber(redis.call('HGET', totals, ':fields') or 0)
  if is_behind then
    redis.call('DEL', totals, leaders)
    summarise(totals, leaders, redis.call('HGETALL', counts), 1, function(_, count) return tonumber(count) end)
    redis.call('HSET', totals, ':fields', fields)
    redis.call('PEXPIRE', totals, redis.call('PTTL', counts))
    redis.call('PEXPIRE', leaders, redis.call('PTTL', counts))
  end

  local flat = redis.call('HGETALL', prefix and leaders or totals)
  for i = 1, #flat, 2 do
    local name = flat[i]
    if prefix and string.sub(name, 1, #prefix) == prefix or not prefix and string.sub(name, 1, 1) ~= ':' then
      table.insert(found, string.sub(name, #(prefix or '') + 1))
      table.insert(found, flat[i + 1])
    end
  end
  if is_behind then
    return {shard, found}
  end
end
return {#KEYS / 3, found}
