-- Raises one period's shares to those that a worker saw, and moves the totals with them.
-- KEYS: the period's book
-- ARGV: its expiry in Unix seconds; then each share's account, writer, charged and refunded
local book, accounts = book_at(1, ARGV[1]), {}

for i = 2, #ARGV, 4 do
  local account, writer = ARGV[i], ARGV[i + 1]
  if not accounts[account] then
    accounts[account] = true
    reconcile(book, account)
  end
  local charged, refunded = missing(book, unpack(ARGV, i, i + 3))
  if charged + refunded > 0 then
    add_to_share(book, account, writer, charged, refunded)
  end
end
for account in pairs(accounts) do
  set_total(book, account, math.max(0, sum_of_shares(book, account)))
end
redis.call('HDEL', book.shares, 'ranked')
