-- Sliding-window hits, each admitted whole or not at all. window.py has the same arithmetic.
-- KEYS: one counter a hit, stored as "<previous> <current> <when the window began, in ms>"
-- ARGV: for each hit, "<limit> <window in seconds> <cost>"
-- Returns a string with "1" for each hit admitted and "0" for each refused.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local verdicts = {}

for i, key in ipairs(KEYS) do
  local limit, seconds, cost = string.match(ARGV[i], '(%d+) (%d+) (%d+)')
  local length = seconds * 1000
  local previous, current, began = string.match(redis.call('GET', key) or '0 0 0', '(%d+) (%d+) (%d+)')
  began = math.min(tonumber(began), now)

  if now - began >= 2 * length then
    previous, current, began = 0, 0, now
  elseif now - began >= length then
    previous, current, began = current, 0, began + length
  end

  if math.floor(previous * (1 - (now - began) / length)) + current + cost <= tonumber(limit) then
    local counter = string.format('%.0f %.0f %.0f', previous, current + cost, began)
    redis.call('SET', key, counter, 'PX', began + 2 * length - now)
    verdicts[i] = '1'
  else
    verdicts[i] = '0'
  end
end
return table.concat(verdicts)
