-- Sends prepared requests in turn, and reports as one line of JSON.
-- Arguments: a file of NUL-terminated requests; then "once" to send each exactly one time.
-- It must run on one thread.
local requests, turn, answered, is_once = {}, 0, 0, false
local thread

unexpected = 0 -- global, so that `done` can read it from the thread

function setup(only_thread)
  thread = only_thread
end

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for request in file:read("*a"):gmatch("%Z+") do
    requests[#requests + 1] = request
  end
  file:close()

  is_once = args[2] == "once"
  if is_once then
    -- wrk cannot count requests, so connections are put to sleep when all have been sent.
    local unsent = #requests
    function delay()
      unsent = unsent - 1
      return unsent >= 0 and 0 or 24 * 3600 * 1000
    end
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status)
  -- wrk's own count of errors lets a 3xx pass.
  if status < 200 or status > 299 then
    unexpected = unexpected + 1
  end
  answered = answered + 1
  if is_once and answered == #requests then
    print("all answered")
    io.stdout:flush()
  end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests":%d,"microseconds":%d,"p50":%d,"p99":%d,"not_2xx":%d,"socket_errors":%d}',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    thread:get("unexpected"), errors.connect + errors.read + errors.write + errors.timeout
  ))
end
