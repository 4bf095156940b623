-- How many replicas are online: 0 if the server forbids INFO.
local function replicas()
  local replication = redis.pcall('INFO', 'replication')
  if type(replication) ~= 'string' then
    return 0
  end
  return select(2, string.gsub(replication, 'state=online', ''))
end

