-- Adds credits to every line, or to none if one would pass its ceiling.
-- KEYS: each line's period, a hash of account -> credits
-- ARGV: credits; then for each line its account, ceiling (-1 for none) and expiry in Unix seconds
-- Returns {1 if charged else 0, how many replicas are online, each line's total before the charge...}.
local credits = tonumber(ARGV[1])
local reply = {1, 0}

for i, key in ipairs(KEYS) do
  local total = tonumber(redis.call('HGET', key, ARGV[3 * i - 1]) or 0)
  local ceiling = tonumber(ARGV[3 * i])
  if ceiling >= 0 and total + credits > ceiling then
    reply[1] = 0
  end
  reply[i + 2] = total
end

if reply[1] == 1 then
  for i, key in ipairs(KEYS) do
    redis.call('HINCRBY', key, ARGV[3 * i - 1], ARGV[1])
    redis.call('EXPIREAT', key, ARGV[3 * i + 1])
  end
  local replication = redis.pcall('INFO', 'replication') -- an ACL may forbid it
  if type(replication) == 'string' then
    reply[2] = select(2, string.gsub(replication, 'state=online', ''))
  end
end
return reply
