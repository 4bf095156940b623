-- Applies entries to the ledger in turn. `Entry`, in base.py, says what each field means.
-- KEYS: a hash of call id -> "<step> <credits> <record>"; a sorted set of call ids, by the time
--   after which each may be trimmed; then each period's keys
-- ARGV: one JSON array of [periods, entries, now, how many calls to keep, for how many seconds]
--   a period: [expiry, new epoch, and the worker's view: epoch, turnover, {account: total}]
--   an entry: [call id, step, credits, confirmed, confirmed step, lines, allowances, record,
--     trim after]
--   a line or an allowance: [its period's number, account, ceiling or -1]
-- Returns {replicas, each entry's {1 if accepted, totals before ...}, each period's view,
--   1 if a loss was found}.
local MAX_TRIMMED = 200
local calls_key, times_key = KEYS[1], KEYS[2]
local period_states, entries, now, most_calls, keep_seconds = unpack(cjson.decode(ARGV[1]))
local periods, calls, found_loss = {}, {}, false

for i, state in ipairs(period_states) do
  periods[i] = open_period(3 + (i - 1) * (1 + #RANKED), state[1], state[2])
  found_loss = restore(periods[i], state[3], state[4], state[5]) or found_loss
end

local function fits(lines, credits)
  for _, line in ipairs(lines) do
    if line[3] >= 0 and total_of(periods[line[1]], line[2]) + credits > line[3] then
      return false
    end
  end
  return true
end

local function add(lines, credits)
  local touched = {}
  for _, line in ipairs(lines) do
    local period = periods[line[1]]
    set_total(period, line[2], math.max(0, total_of(period, line[2]) + credits))
    touched[period] = true
  end
  for period in pairs(touched) do
    set_total(period, TURNOVER, period.totals[TURNOVER] + math.abs(credits))
  end
end

local function apply(id, step, credits, confirmed, confirmed_step, lines, allowances, record, trim_after)
  local stored = calls[id] and calls[id].text or redis.call('HGET', calls_key, id) or ''
  local stored_step, stored_credits = string.match(stored, '^(%d+) (%d+)')
  if stored_step and tonumber(stored_step) >= step then
    return true
  end
  local is_current = stored_step and tonumber(stored_step) >= confirmed_step
  local change = credits - (is_current and stored_credits or confirmed)
  if change > 0 and not fits(lines, change) or change < 0 and not fits(allowances, 1) then
    return false
  end
  if change ~= 0 then
    add(lines, change)
  end
  if change < 0 then
    add(allowances, 1)
  end
  calls[id] = {text = step .. ' ' .. whole(credits) .. ' ' .. record, trim_after = trim_after}
  return true
end

local function trim()
  local too_many = redis.call('ZCOUNT', times_key, '-inf', whole(now)) - most_calls
  local too_old = redis.call('ZCOUNT', times_key, '-inf', whole(now - keep_seconds * 1000))
  local count = math.min(math.max(too_many, too_old), MAX_TRIMMED + #entries)
  if count > 0 then
    for _, id in ipairs(redis.call('ZRANGE', times_key, 0, count - 1)) do
      redis.call('HDEL', calls_key, id)
    end
    redis.call('ZREMRANGEBYRANK', times_key, 0, count - 1)
  end
end

local charges = {}
for i, entry in ipairs(entries) do
  charges[i] = {0}
  for _, line in ipairs(entry[6]) do
    table.insert(charges[i], total_of(periods[line[1]], line[2]))
  end
  charges[i][1] = apply(unpack(entry)) and 1 or 0
end

-- A script that fails is not undone. So totals and calls, which must agree, are written first.
for _, period in ipairs(periods) do
  save_totals(period)
end
for id, call in pairs(calls) do
  redis.call('HSET', calls_key, id, call.text)
end
local views = {}
for i, period in ipairs(periods) do
  save_rankings_and_expiry(period)
  views[i] = view_of(period)
end
if next(calls) then
  for id, call in pairs(calls) do
    redis.call('ZADD', times_key, whole(call.trim_after), id)
  end
  trim()
  redis.call('PEXPIRE', calls_key, whole(keep_seconds * 1000))
  redis.call('PEXPIRE', times_key, whole(keep_seconds * 1000))
end
return {replicas(), charges, views, found_loss and 1 or 0}
