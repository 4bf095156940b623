-- One period's totals, for post.lua. They are read once, changed in memory and then saved.
-- recovery.py explains the epoch and the turnover, and sqlite/ledger.py takes the same steps.
-- A period has a hash of account -> credits, and a sorted set for each prefix in RANKED.
local RANKED = {'caller:', 'api:', 'model:'}
local EPOCH, TURNOVER, RESTORED, RANKED_AT = '~epoch', '~turnover', '~restored', '~ranked'

local function whole(number)
  return string.format('%.0f', number)
end

local function total_of(period, account)
  period.totals[account] = period.totals[account] or tonumber(redis.call('HGET', period.key, account) or 0)
  return period.totals[account]
end

local function set_total(period, account, total)
  period.totals[account] = total
  period.changed[account] = true
end

local function open_period(first_key, keep_until, new_epoch)
  local period = {
    key = KEYS[first_key], rankings = {unpack(KEYS, first_key + 1, first_key + #RANKED)},
    keep_until = whole(keep_until), new_epoch = new_epoch, totals = {}, changed = {},
  }
  local names = {'all', 'guests', EPOCH, TURNOVER, RANKED_AT}
  for i, stored in ipairs(redis.call('HMGET', period.key, unpack(names))) do
    period.totals[names[i]] = tonumber(stored or 0)
  end
  -- The rankings are complete while this mark equals the shop's total. Format 1 keeps none.
  period.is_ranked = period.totals[RANKED_AT] == period.totals.all
  return period
end

-- Raises the shop's totals to a worker's view, if the store has lost what that worker saw.
-- Returns whether this is news: the first report of the loss, or a total that was still too low.
local function restore(period, epoch, turnover, totals)
  local is_same_epoch = period.totals[EPOCH] == epoch
  if epoch == 0 or is_same_epoch and period.totals[TURNOVER] >= turnover then
    return false
  end
  local is_news = is_same_epoch or total_of(period, RESTORED) == 0
  set_total(period, RESTORED, 1)
  if is_same_epoch then
    set_total(period, EPOCH, period.new_epoch) -- so that every other worker checks its view too
  end
  for account, total in pairs(totals) do
    if total > total_of(period, account) then
      set_total(period, TURNOVER, period.totals[TURNOVER] + total - period.totals[account])
      set_total(period, account, total)
      is_news = true
    end
  end
  return is_news
end

local function save_totals(period)
  if period.totals[EPOCH] == 0 and (next(period.changed) or period.totals.all > 0) then
    set_total(period, EPOCH, period.new_epoch)
  end
  if period.is_ranked and period.changed.all then
    set_total(period, RANKED_AT, period.totals.all)
  end
  for account in pairs(period.changed) do
    redis.call('HSET', period.key, account, whole(period.totals[account]))
  end
end

local function save_rankings_and_expiry(period)
  for i, prefix in ipairs(RANKED) do
    -- While a cluster moves their slot, it refuses a script unless all of its keys exist.
    local has_changed = period.changed[EPOCH] and redis.call('ZADD', period.rankings[i], 0, prefix)
    for account in pairs(period.changed) do
      if string.sub(account, 1, #prefix) == prefix then
        redis.call('ZADD', period.rankings[i], whole(period.totals[account]), account)
        has_changed = true
      end
    end
    if has_changed then
      redis.call('EXPIREAT', period.rankings[i], period.keep_until)
    end
  end
  if next(period.changed) then
    redis.call('EXPIREAT', period.key, period.keep_until)
  end
end

-- {epoch, turnover, account, total, ...} for the shop's own accounts.
local function view_of(period)
  local totals = period.totals
  local view = {totals[EPOCH], totals[TURNOVER], 'all', totals.all, 'guests', totals.guests}
  for i = 2, #RANKED do
    for _, part in ipairs(redis.call('ZRANGE', period.rankings[i], 0, -1, 'WITHSCORES')) do
      table.insert(view, part)
    end
  end
  return view
end

