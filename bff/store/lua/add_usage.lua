-- Adds counts to one hash of "<counter>:<caller>" -> count.
-- ARGV: its expiry in Unix seconds; then pairs of field and amount
for i = 2, #ARGV, 2 do
  redis.call('HINCRBY', KEYS[1], ARGV[i], ARGV[i + 1])
end
redis.call('EXPIREAT', KEYS[1], ARGV[1])
