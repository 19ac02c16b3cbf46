-- A job's life: queued, running, then exactly one of succeeded, failed and cancelled.

local BUCKETS_S = {0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800, 7200}

local function observe(name, id, since)
  local seconds, series = (now - since) / 1000, name .. ':' .. get(id, 'method') .. ':'
  for _, bound in ipairs(BUCKETS_S) do
    call('HINCRBY', key('statistics'), series .. bound, seconds <= bound and 1 or 0)
  end
  call('HINCRBY', key('statistics'), series .. '+Inf', 1)
  call('HINCRBYFLOAT', key('statistics'), series .. 'sum', seconds)
end

local function set_state(id, state, failure)
  local before = get(id, 'state')
  if before then index(false, 'job', id, before) end
  put(id, {state = state, error = failure and cjson.encode(failure)})
  index(true, 'job', id, state)
  emit(id, 'state', {state = state, error = failure or cjson.null})
end

local function count_active(owner)
  return call('ZCARD', index_key('job', owner, 'queued'))
    + call('ZCARD', index_key('job', owner, 'running'))
end

local function use_inputs(id, inputs)
  for _, input in ipairs(inputs) do
    call('SADD', key(input, 'users'), id)
    call('SADD', key(id, 'inputs'), input)
  end
end

local function first_missing(inputs, owner)
  for _, input in ipairs(inputs) do
    if not visible(input, owner) then return input end
  end
end

-- Drops the waiting steps and revokes every lease.
local function halt(id)
  withdraw(id)
  for _, field in ipairs(call('HKEYS', key(id, 'steps'))) do
    local step = string.match(field, '^token:(.*)')
    if step then
      call('ZREM', key('leases'), id .. '/' .. step)
      call('HDEL', key(id, 'steps'), field)
    end
  end
  call('DEL', key(id, 'curve'), key(id, 'shares'), key(id, 'topics'))
end

-- The only way to a final state. After it no worker can change the job.
local function conclude(id, state, failure)
  halt(id)
  for _, input in ipairs(call('SMEMBERS', key(id, 'inputs'))) do
    call('SREM', key(input, 'users'), id)
    call('ZADD', key('used'), 'XX', now, input)
  end
  call('DEL', key(id, 'inputs'))
  call('HDEL', key(id), 'stage')
  put(id, {finished = now})
  call('ZADD', key('used'), now, id)
  call('ZADD', key('trash'), now, id)
  call('HINCRBY', key('statistics'), 'ended:' .. get(id, 'method') .. ':' .. state, 1)
  if state == 'succeeded' then observe('run', id, get(id, 'started')) end
  if state == 'failed' and get(id, 'deliver') then call('SADD', key('failures'), id) end
  set_state(id, state, failure)
end

function op.replay(a)
  local id = call('GET', key('idempotency', a.idempotency))
  return id and {job = view(id), fingerprint = get(id, 'fingerprint')}
end

function op.submit(a)
  if call('EXISTS', key(a.id)) == 1 then return {job = view(a.id), created = true} end
  local earlier = a.idempotency and op.replay(a)
  if earlier then return earlier end
  local missing = first_missing(a.inputs, a.fields.owner)
  if missing then return {missing = missing} end
  if a.queue_length and count_active(a.fields.owner) >= a.queue_length then
    return {full = true}
  end
  local over = over_quota(a.fields.owner, tonumber(a.fields.stored), a.quota)
  if over then return over end
  register(a.id, a.fields)
  call('SET', key(a.id, 'job'), a.job)
  if a.idempotency then
    put(a.id, {idempotency = a.idempotency, fingerprint = a.fingerprint})
    call('SET', key('idempotency', a.idempotency), a.id)
  end
  use_inputs(a.id, a.inputs)
  set_state(a.id, 'queued')
  enqueue(a.id, 'prepare')
  return with_tasks({job = view(a.id), created = true})
end

function op.cancel(a)
  if not visible(a.id, a.owner) then return false end
  if is_active(a.id) then conclude(a.id, 'cancelled') end
  return view(a.id)
end

function op.delete(a)
  if not visible(a.id, a.owner) then return false end
  local user = call('SRANDMEMBER', key(a.id, 'users'))
  if user then return {user = user} end
  if is_active(a.id) then conclude(a.id, 'cancelled') end
  return {deleted = true, sending = retire(a.id)}
end

function op.statistics(a)
  local jobs = {}
  for _, state in ipairs(a.states) do
    jobs[state] = call('ZCARD', index_key('job', a.owner, state))
  end
  local lanes = {}
  for _, lane in ipairs(call('SMEMBERS', key('waiting'))) do
    lanes[lane] = call('ZCARD', key('waiting', lane))
  end
  local oldest = call('ZRANGE', index_key('job', a.owner, 'queued'), 0, 0)[1]
  return {
    jobs = jobs,
    lanes = lanes,
    counters = as_table(call('HGETALL', key('statistics'))),
    oldest_wait_s = oldest and (now - get(oldest, 'created')) / 1000 or 0,
  }
end
