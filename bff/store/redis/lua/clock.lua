-- The time in ms, by Redis's clock. If the user may not call TIME, it is the worker's own, which
-- is the last argument.
local clock = redis.pcall('TIME')
local now = clock.err and tonumber(ARGV[#ARGV]) or clock[1] * 1000 + math.floor(clock[2] / 1000)

