-- The workers' shares of the shop's totals: see mending.py. A `book` is one period's keys:
--   ledger: a hash of account -> credits
--   shares: a hash of "<writer> <account>" -> "<charged> <refunded>", and "= <account>" -> their
--           sum. It has the field "ranked" while the period's rankings are complete.
--   stamps: those "<writer> <account>", sorted by when they last changed
local UNKNOWN_WRITER = '-'

local function whole(number)
  return string.format('%.0f', number)
end

local function book_at(first, keep_until)
  return {ledger = KEYS[first], shares = KEYS[first + 1], stamps = KEYS[first + 2], keep_until = keep_until}
end

local function set_total(book, account, total)
  redis.call('HSET', book.ledger, account, whole(total))
  redis.call('EXPIREAT', book.ledger, book.keep_until)
end

local function sum_of_shares(book, account)
  return tonumber(redis.call('HGET', book.shares, '= ' .. account) or 0)
end

local function share_of(book, account, writer)
  local share = redis.call('HGET', book.shares, writer .. ' ' .. account) or '0 0'
  local charged, refunded = string.match(share, '(%d+) (%d+)')
  return tonumber(charged), tonumber(refunded)
end

-- How much of what a share has charged, and has refunded, the store lacks.
local function missing(book, account, writer, charged, refunded)
  local has_charged, has_refunded = share_of(book, account, writer)
  return math.max(0, charged - has_charged), math.max(0, refunded - has_refunded)
end

local function add_to_share(book, account, writer, charged, refunded)
  local had_charged, had_refunded = share_of(book, account, writer)
  local field, clock = writer .. ' ' .. account, redis.call('TIME')
  local last = redis.call('ZRANGE', book.stamps, -1, -1, 'WITHSCORES')[2] or 0
  redis.call('HSET', book.shares, field, whole(had_charged + charged) .. ' ' .. whole(had_refunded + refunded),
    '= ' .. account, whole(sum_of_shares(book, account) + charged - refunded))
  redis.call('ZADD', book.stamps, whole(math.max(clock[1] * 1e6 + clock[2], last + 1)), field)
  redis.call('EXPIREAT', book.shares, book.keep_until)
  redis.call('EXPIREAT', book.stamps, book.keep_until)
end

-- Makes a total and its shares agree. Returns whether the total had gone.
local function reconcile(book, account)
  local total, known = redis.call('HGET', book.ledger, account), sum_of_shares(book, account)
  local has_gone, drift = not total and known > 0, (total or 0) - known
  if has_gone then
    set_total(book, account, known)
  elseif drift ~= 0 then
    add_to_share(book, account, UNKNOWN_WRITER, math.max(0, drift), math.max(0, -drift))
    redis.call('HDEL', book.shares, 'ranked')
  end
  return has_gone
end

