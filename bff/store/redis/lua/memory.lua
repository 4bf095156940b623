-- Redis's `maxmemory` and how much it uses, in bytes. Both are 0 if the server forbids INFO.
local function memory()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then
    return 0, 0
  end
  return tonumber(string.match(info, '\nmaxmemory:(%d+)') or 0), tonumber(string.match(info, '\nused_memory:(%d+)') or 0)
end

