-- Reads one counter that hit.lua keeps, by the same clock.
-- Returns {previous, current, ms since the window began}.
local previous, current, began = string.match(redis.call('GET', KEYS[1]) or '0 0 0', '(%d+) (%d+) (%d+)')
return {tonumber(previous), tonumber(current), now - began}
