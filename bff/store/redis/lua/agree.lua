-- Stores a value unless one stands already, and returns the one that stands.
-- ARGV: the value, its life in seconds
redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2], 'NX')
return redis.call('GET', KEYS[1])
