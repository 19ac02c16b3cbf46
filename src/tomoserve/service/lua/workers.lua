-- The register of workers. One that has gone is remembered for a while, so that a restart does
-- not get the jobs refused that only it can run.

local REMEMBER_MS = 600000

function op.announce(a)
  call('HSET', key('workers'), a.id, cjson.encode({record = a.record, seen = now}))
end

function op.workers(a)
  local known = {}
  for id, text in pairs(as_table(call('HGETALL', key('workers')))) do
    local entry = cjson.decode(text)
    entry.silent = now - entry.seen > a.lease
    if now - entry.seen > REMEMBER_MS then
      call('HDEL', key('workers'), id)
    else
      known[#known + 1] = entry
    end
  end
  return known
end
