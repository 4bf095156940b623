-- The sliding-window counter, for hit.lua and hit_all.lua. window.py has the same arithmetic.
-- A counter is stored as "<previous> <current> <when the window began, in ms>".

-- The counter with `cost` added, and how many ms to keep it; or nil if that would pass `limit`.
local function counter_after(key, limit, seconds, cost)
  local length = seconds * 1000
  local previous, current, began = string.match(redis.call('GET', key) or '0 0 0', '(%d+) (%d+) (%d+)')
  began = math.min(tonumber(began), now)

  if now - began >= 2 * length then
    previous, current, began = 0, 0, now
  elseif now - began >= length then
    previous, current, began = current, 0, began + length
  end

  if math.floor(previous * (1 - (now - began) / length)) + current + cost <= tonumber(limit) then
    return string.format('%.0f %.0f %.0f', previous, current + cost, began), began + 2 * length - now
  end
end

