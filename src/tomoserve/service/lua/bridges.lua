-- Series that arrive from a PACS, and results that go to one.
--
-- Keys, after PREFIX:
--   arrivals            zset    series that are arriving, by the time at which they are quiet
--   arrival:<name>      hash    `about` it, and the `token` of whoever is settling it
--   arrival:<name>:new  list    the datasets that brought it
--   arrival:<name>:was  string  the dataset that it last settled into
--   outbox:<peer>       zset    jobs by the time of their next attempt, or at which it lapses
--   outboxes            set     the peers that have one
--   failures            set     jobs that have just failed, and name peers to deliver to
--   moves               zset    the C-MOVEs that workers wait for, by the time at which each lapses
--   watched             hash    digests of the watched scans that have started a job, and when
-- A job's deliveries are the field `deliveries` of its hash, and so go with the job.

local MONTH_MS = 30 * 86400000

function op.ids(a)
  return {
    datasets = call('ZRANGE', index_key('ds', a.owner), 0, -1),
    jobs = call('ZRANGE', index_key('job', a.owner, 'succeeded'), 0, -1),
  }
end

-- Without a dataset, it only says that more of the series is on its way.
function op.arrive(a)
  local arrival = key('arrival', a.name)
  if not a.dataset and call('EXISTS', arrival) == 0 then return end
  call('HSET', arrival, 'about', a.about, 'quiet_at', now + a.quiet)
  if a.dataset and not call('LPOS', arrival .. ':new', a.dataset, 'RANK', -1, 'MAXLEN', 8) then
    call('RPUSH', arrival .. ':new', a.dataset)
    call('SADD', key(a.dataset, 'holds'), 'arrival')
  end
  -- While someone settles it, its score is their lease.
  if call('HEXISTS', arrival, 'token') == 0 then
    call('ZADD', key('arrivals'), now + a.quiet, a.name)
  end
end

function op.claim_arrival(a)
  for _, name in ipairs(call('ZRANGE', key('arrivals'), '-inf', now, 'BYSCORE', 'LIMIT', 0, 16)) do
    local arrival = key('arrival', name)
    local about, quiet_at = unpack(call('HMGET', arrival, 'about', 'quiet_at'))
    if quiet_at + 0 > now then
      call('HDEL', arrival, 'token')
      call('ZADD', key('arrivals'), quiet_at, name)
    else
      call('HSET', arrival, 'token', a.token)
      call('ZADD', key('arrivals'), now + a.lease, name)
      return {
        name = name,
        about = about,
        new = call('LRANGE', arrival .. ':new', 0, -1),
        was = call('GET', arrival .. ':was') or nil,
      }
    end
  end
end

function op.renew_arrival(a)
  if call('HGET', key('arrival', a.name), 'token') ~= a.token then return false end
  call('ZADD', key('arrivals'), now + a.lease, a.name)
  return true
end

-- The first `count` datasets have become one. Those that no job reads are removed.
function op.merge_arrival(a)
  local arrival = key('arrival', a.name)
  if call('HGET', arrival, 'token') ~= a.token then return false end
  if call('LINDEX', arrival .. ':new', 0) == a.dataset then return true end
  for _, id in ipairs(call('LPOP', arrival .. ':new', a.count)) do
    call('DEL', key(id, 'holds'))
    if call('EXISTS', key(id)) == 1 and call('EXISTS', key(id, 'users')) == 0 then
      forget(id)
      call('ZADD', key('trash'), now + TIDYING_MS, id)  -- someone may be downloading it
    end
  end
  call('LPUSH', arrival .. ':new', a.dataset)
  call('SADD', key(a.dataset, 'holds'), 'arrival')
  return true
end

-- Its first `count` datasets are dealt with. What came meanwhile waits for its own quiet.
function op.settle_arrival(a)
  local arrival = key('arrival', a.name)
  if call('HGET', arrival, 'token') ~= a.token then return false end
  for _, id in ipairs(call('LPOP', arrival .. ':new', a.count) or {}) do
    call('SREM', key(id, 'holds'), 'arrival')
    call('SET', arrival .. ':was', id, 'PX', MONTH_MS)
  end
  if call('EXISTS', arrival .. ':new') == 1 then
    call('HDEL', arrival, 'token')
    call('ZADD', key('arrivals'), call('HGET', arrival, 'quiet_at'), a.name)
  else
    call('DEL', arrival)
    call('ZREM', key('arrivals'), a.name)
  end
  return true
end

function op.was_started(a)
  return call('HEXISTS', key('watched'), a.scan) == 1
end

function op.note_started(a)
  call('HSETNX', key('watched'), a.scan, now)
end

function op.await_move(a)
  call('ZADD', key('moves'), now + a.lease, a.entry)
  return true
end

function op.end_move(a)
  call('ZREM', key('moves'), a.entry)
end

function op.awaited_moves(a)
  for _, lapsed in ipairs(call('ZRANGE', key('moves'), '-inf', now, 'BYSCORE')) do
    call('ZREM', key('moves'), lapsed)
  end
  return call('ZRANGE', key('moves'), 0, -1)
end

-- Retention leaves a job alone while any of its deliveries is pending.
local function save_deliveries(id, deliveries)
  local pending = false
  for _, delivery in pairs(deliveries) do pending = pending or delivery.state == 'pending' end
  call(pending and 'SADD' or 'SREM', key(id, 'holds'), 'delivery')
  put(id, {deliveries = cjson.encode(deliveries)})
  call('ZADD', key('used'), now, id)
end

local function schedule(id, peer, delay)
  call('ZADD', key('outbox', peer), now + delay, id)
  call('SADD', key('outboxes'), peer)
end

local function request_delivery(id, peer)
  local deliveries = deliveries_of(id)
  local delivery = deliveries[peer]
  if delivery and delivery.token then return end
  if not delivery or delivery.state ~= 'pending' then
    delivery = {state = 'pending', attempts = 0, requested = now}
  end
  delivery.next_attempt = nil
  deliveries[peer] = delivery
  save_deliveries(id, deliveries)
  schedule(id, peer, 0)
end

function op.deliver(a)
  if not visible(a.id, a.owner) then return false end
  request_delivery(a.id, a.peer)
  return view(a.id)
end

-- The peers for which a delivery is due. Jobs that have just ended join the outboxes first.
function op.due_peers(a)
  for _, id in ipairs(call('SPOP', key('deliveries'), 100)) do
    for _, peer in ipairs(cjson.decode(call('GET', key(id, 'job'))).deliver) do
      if not deliveries_of(id)[peer] then request_delivery(id, peer) end
    end
    save_deliveries(id, deliveries_of(id))
  end
  for _, id in ipairs(call('SPOP', key('failures'), 100)) do
    local job = call('GET', key(id, 'job'))  -- none if it has been deleted since
    for _, peer in ipairs(job and cjson.decode(job).deliver or {}) do
      if (a.told_of_failure or {})[peer] then request_delivery(id, peer) end
    end
  end
  local due = {}
  for _, peer in ipairs(call('SMEMBERS', key('outboxes'))) do
    if call('ZCOUNT', key('outbox', peer), '-inf', now) > 0 then due[#due + 1] = peer end
  end
  return due
end

function op.claim_delivery(a)
  local outbox = key('outbox', a.peer)
  for _, id in ipairs(call('ZRANGE', outbox, '-inf', now, 'BYSCORE', 'LIMIT', 0, 100)) do
    local deliveries = deliveries_of(id)
    local delivery = deliveries[a.peer]
    if delivery then
      delivery.token, delivery.attempts, delivery.next_attempt = a.token, delivery.attempts + 1, nil
      save_deliveries(id, deliveries)
      schedule(id, a.peer, a.lease)
      return {job = view(id), attempts = delivery.attempts, waited = now - delivery.requested}
    end
    call('ZREM', outbox, id)  -- its job was deleted
  end
end

function op.renew_delivery(a)
  if (deliveries_of(a.id)[a.peer] or {}).token ~= a.token then return false end
  schedule(a.id, a.peer, a.lease)
  return true
end

-- Which images the peer has confirmed. It outlives the attempt, and the worker that made it.
function op.note_progress(a)
  local deliveries = deliveries_of(a.id)
  local delivery = deliveries[a.peer]
  if not delivery or delivery.token ~= a.token then return false end
  delivery.progress = a.progress
  put(a.id, {deliveries = cjson.encode(deliveries)})
  return true
end

function op.end_attempt(a)
  local deliveries = deliveries_of(a.id)
  local delivery = deliveries[a.peer]
  if not delivery or delivery.token ~= a.token then return false end
  delivery.token, delivery.state, delivery.error = nil, a.state, a.error
  delivery.path, delivery.warnings = a.path, a.warnings
  if a.state == 'pending' then
    delivery.next_attempt, delivery.progress = now + a.delay, a.progress or delivery.progress
    schedule(a.id, a.peer, a.delay)
  else
    delivery.finished, delivery.progress = now, nil
    call('ZREM', key('outbox', a.peer), a.id)
  end
  save_deliveries(a.id, deliveries)
  if get(a.id, 'deleted') then retire(a.id) end
  return true
end
