-- Takes entries in turn: charges every line of each or none, refunds every line, or only checks.
-- KEYS: for each account, its period's book and its ranking (the ledger again, if it has none)
-- ARGV: "charge", "refund" or "check"; the writer;
--   for each account: its period, name, expiry in Unix seconds and 1 if it is shared, and the
--     latest share seen in its period: account, writer, charged, refunded, stamp;
--   for each entry: credits, how many lines, and each line's account (from 1) and ceiling (or -1)
-- Returns {replicas, lost periods, each entry's {1 if charged, totals before ...}, newer shares,
--   1 if a total had gone}.
local action, writer, at = ARGV[1], ARGV[2], 3
local accounts, watched, lost = {}, {}, {}

for i = 1, #KEYS / 4 do
  local period, book = ARGV[at], book_at(4 * i - 3, ARGV[at + 2])
  accounts[i] = {
    book = book, ranking = KEYS[4 * i], name = ARGV[at + 1], is_shared = ARGV[at + 3] == '1',
    charged = 0, refunded = 0,
  }
  if accounts[i].is_shared and not watched[period] then
    watched[period] = {book = book, since = ARGV[at + 8]}
    if math.max(missing(book, unpack(ARGV, at + 4, at + 7))) > 0 then
      table.insert(lost, period)
    end
  end
  at = at + 9
end
if #lost > 0 then
  return {replicas(), lost, {}, {}, 0}
end

local was_refilled = false
for _, account in ipairs(accounts) do
  was_refilled = account.is_shared and reconcile(account.book, account.name) or was_refilled
  account.total = tonumber(redis.call('HGET', account.book.ledger, account.name) or 0)
end

local outcomes = {}
while ARGV[at] do
  local credits, count = tonumber(ARGV[at]), tonumber(ARGV[at + 1])
  local accepted, lines, totals = action == 'charge', {}, {}
  for i = 1, count do
    local ceiling = tonumber(ARGV[at + 2 * i + 1])
    lines[i] = accounts[tonumber(ARGV[at + 2 * i])]
    totals[i] = lines[i].total
    accepted = accepted and (ceiling < 0 or totals[i] + credits <= ceiling)
  end
  for _, account in ipairs(lines) do
    local charged = accepted and credits or 0
    local refunded = action == 'refund' and math.min(credits, account.total) or 0
    account.is_due = account.is_due or accepted or refunded > 0
    account.total = account.total + charged - refunded
    account.charged, account.refunded = account.charged + charged, account.refunded + refunded
  end
  table.insert(outcomes, {accepted and 1 or 0, unpack(totals)})
  at = at + 2 + 2 * count
end

for _, account in ipairs(accounts) do
  local book = account.book
  if account.is_due then
    if redis.call('EXISTS', book.ledger) == 0 then
      redis.call('HSET', book.shares, 'ranked', 1)
      redis.call('EXPIREAT', book.shares, book.keep_until)
    end
    set_total(book, account.name, account.total)
    -- A share that has not grown proves nothing.
    if account.is_shared and account.charged + account.refunded > 0 then
      add_to_share(book, account.name, writer, account.charged, account.refunded)
    end
    if account.ranking ~= book.ledger then
      redis.call('ZADD', account.ranking, whole(account.total), account.name)
      redis.call('EXPIREAT', account.ranking, book.keep_until)
    end
  end
end

local news = {}
for period, watch in pairs(watched) do
  local changed = redis.call('ZRANGEBYSCORE', watch.book.stamps, '(' .. watch.since, '+inf', 'WITHSCORES')
  for i = 1, #changed, 2 do
    local whose, account = string.match(changed[i], '(%S+) (.*)')
    local charged, refunded = share_of(watch.book, account, whose)
    table.insert(news, {period, account, whose, charged, refunded, tonumber(changed[i + 1])})
  end
end
return {replicas(), {}, outcomes, news, was_refilled and 1 or 0}
