-- Puts a reply in place of its owner's claim. Returns 0 if the stored replies have no room for it.
-- KEYS: the record; a hash of minute -> bytes of the replies that expire by that minute
-- ARGV: the text that the claim starts with, the reply's life in ms, the reply, the most bytes
--   that all replies may take, and the worker's time
local owner, life, reply, most = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])
if string.sub(redis.call('GET', KEYS[1]) or '', 1, #owner) ~= owner then
  return 1
end

local maxmemory = memory()
if maxmemory > 0 then
  most = math.min(most, maxmemory / 4)
end
local size = math.floor(#reply * 1.25) + 200 -- the allocator rounds up, and the key takes room
local used, expired, minutes = 0, {}, redis.call('HGETALL', KEYS[2])
for i = 1, #minutes, 2 do
  if minutes[i] * 60000 > now then
    used = used + minutes[i + 1]
  else
    table.insert(expired, minutes[i])
  end
end
if used + size > most then
  return 0
end

redis.call('SET', KEYS[1], reply, 'PX', life)
redis.call('HINCRBY', KEYS[2], math.floor((now + life) / 60000) + 1, size)
redis.call('PEXPIRE', KEYS[2], life + 60000)
if #expired > 0 then
  redis.call('HDEL', KEYS[2], unpack(expired))
end
return 1
