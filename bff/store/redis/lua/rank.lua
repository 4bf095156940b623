-- Copies one page of a period's totals into its rankings, which format 1 workers do not keep.
-- KEYS: the totals; then each ranking
-- ARGV: the cursor; then the prefix of each ranking's accounts
-- Returns the next cursor.
local life = redis.call('PTTL', KEYS[1])
if life <= 0 then
  return '0'
end
local cursor, page = unpack(redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 1000))

for at = 2, #ARGV do
  for i = 1, #page, 2 do
    if string.sub(page[i], 1, #ARGV[at]) == ARGV[at] then
      redis.call('ZADD', KEYS[at], page[i + 1], page[i])
    end
  end
  redis.call('PEXPIRE', KEYS[at], life)
end
if cursor == '0' then
  redis.call('HSET', KEYS[1], '~ranked', redis.call('HGET', KEYS[1], 'all') or 0)
end
return cursor
