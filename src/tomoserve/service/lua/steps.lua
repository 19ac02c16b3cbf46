-- Steps: `prepare`, the parts `0`, `1`, ..., then `finish`. A worker holds a step under a lease
-- and a token of its own. Whatever comes with another token is refused, so a worker that was
-- taken for dead cannot publish anything when it wakes.

local MAX_WARNINGS = 100

local function step_field(id, name, step)
  return call('HGET', key(id, 'steps'), name .. ':' .. step)
end

local function holds(a)
  return step_field(a.id, 'token', a.step) == a.token
end

local function renew(id, step, lease)
  call('ZADD', key('leases'), now + lease, id .. '/' .. step)
end

local function revoke(id, step)
  call('HDEL', key(id, 'steps'), 'token:' .. step, 'worker:' .. step)
  call('ZREM', key('leases'), id .. '/' .. step)
end

local function warn(id, message)
  local warnings = cjson.decode(get(id, 'warnings') or '[]')
  for _, known in ipairs(warnings) do
    if known == message then return end
  end
  if #warnings >= MAX_WARNINGS then return end
  warnings[#warnings + 1] = message
  put(id, {warnings = cjson.encode(warnings)})
  emit(id, 'warning', {message = message})
end

-- `share` is how much of the whole job this step has done.
local function advance(id, step, share, report)
  local before = call('HGET', key(id, 'shares'), step) or 0
  call('HSET', key(id, 'shares'), step, share)
  local total = call('HINCRBYFLOAT', key(id, 'shares'), 'total', share - before)
  local fraction = math.floor(math.max(0, math.min(total + 0, 1)) * 1e4 + 0.5) / 1e4
  put(id, {progress = fraction, stage = report.stage})
  local planned, parts, done = unpack(call('HMGET', key(id), 'planned', 'parts', 'parts_done'))
  report.progress, report.parts, report.parts_done = fraction, (parts or 0) + 0, (done or 0) + 0
  report.seconds_left = planned and fraction >= 0.01
    and math.floor((now - planned) * (1 - fraction) / fraction / 100) / 10 or cjson.null
  emit(id, 'progress', report, 'progress')
end

local function progress_of(id, step)
  return {
    job = view(id),
    attempt = step_field(id, 'attempts', step) + 0,
    bound = get(id, 'bound') or nil,
  }
end

-- A worker has fetched a task, and asks for its step. A task that comes twice, or after its job has
-- ended, gets nothing. If the step needs more `memory`, the worker asks again, naming the `larger`
-- workers.
function op.claim(a)
  if holds(a) then return progress_of(a.id, a.step) end
  local waiting = is_waiting(a.id, a.step)
  local too_large = waiting and tonumber(get(a.id, 'memory')) > a.memory
  if too_large and not a.larger then return {too_large = true} end
  call('ZREM', key('sent', list_of(a.queue, a.priority)), a.task)
  if too_large and #a.larger > 0 then
    pass_on(a.id, a.step, a.priority, a.larger)
    return with_tasks({passed_on = true})
  end
  call('ZREM', key('waiting', a.lane), a.id .. '/' .. a.step)
  if not waiting then return false end
  call('HSET', key(a.id, 'steps'), 'token:' .. a.step, a.token, 'worker:' .. a.step, a.worker)
  call('HINCRBY', key(a.id, 'steps'), 'attempts:' .. a.step, 1)
  renew(a.id, a.step, a.lease)
  if get(a.id, 'state') == 'queued' then
    put(a.id, {started = now})
    observe('wait', a.id, get(a.id, 'created'))
    set_state(a.id, 'running')
  end
  return progress_of(a.id, a.step)
end

-- Renews the lease, and publishes whatever the step has to say.
function op.report(a)
  if not holds(a) then return false end
  renew(a.id, a.step, a.lease)
  for _, message in ipairs(a.warnings or {}) do warn(a.id, message) end
  for _, event in ipairs(a.events or {}) do emit(a.id, unpack(event)) end
  if a.progress then advance(a.id, a.step, a.share, a.progress) end
  -- A step that gets as far as a checkpoint is not one that kills every worker it meets.
  if a.checkpointed then call('HSET', key(a.id, 'steps'), 'attempts:' .. a.step, 1) end
  return true
end

-- Adds a part's metrics, and returns those of all parts at the same iterations.
function op.pool_metrics(a)
  if not holds(a) then return false end
  local pooled = {}
  for iteration, values in pairs(a.rows) do
    local parts = cjson.decode(call('HGET', key(a.id, 'curve'), iteration) or '{}')
    parts[a.step] = values
    call('HSET', key(a.id, 'curve'), iteration, cjson.encode(parts))
    pooled[iteration] = parts
  end
  return pooled
end

-- Gives a job the inputs that were fetched for it.
function op.bind(a)
  if not holds(a) then return false end
  local missing = first_missing(a.inputs, get(a.id, 'owner'))
  if missing then return {missing = missing} end
  use_inputs(a.id, a.inputs)
  call('SET', key(a.id, 'job'), a.job)
  put(a.id, {bound = 1})
  return {bound = true}
end

local function planned(a)
  put(a.id, {plan_token = a.token, planned = now, parts = a.parts, parts_done = 0})
  if a.memory then put(a.id, {memory = a.memory}) end
  for part = 0, a.parts - 1 do enqueue(a.id, tostring(part)) end
end

local function computed(a)
  local done = call('HINCRBY', key(a.id), 'parts_done', 1)
  emit(a.id, 'slab', a.slab)
  advance(a.id, a.step, a.share, {stage = get(a.id, 'stage') or 'compute', done = 1, total = 1})
  if done == tonumber(get(a.id, 'parts')) then enqueue(a.id, 'finish') end
end

local function finished(a)
  put(a.id, {result_token = a.token, result = a.result, progress = 1})
  if get(a.id, 'deliver') then
    call('SADD', key('deliveries'), a.id)
    call('SADD', key(a.id, 'holds'), 'delivery')
  end
  conclude(a.id, 'succeeded')
end

-- Publishes the files that were written under this token. Where exactly one step follows, the
-- reply names it.
function op.complete(a)
  if step_field(a.id, 'done', a.step) ~= a.token then
    if not holds(a) then return false end
    revoke(a.id, a.step)
    call('HSET', key(a.id, 'steps'), 'done:' .. a.step, a.token)
    local publish = a.step == 'prepare' and planned or a.step == 'finish' and finished or computed
    publish(a)
  end
  return with_tasks({following = #outbox == 1 and outbox[1].step or nil})
end

function op.fail(a)
  if not holds(a) then return false end
  conclude(a.id, 'failed', cjson.decode(a.failure))
  return true
end

-- Hands a step back. It waits for `delay`, under a lease that nobody holds.
function op.release(a)
  if not holds(a) then return false end
  revoke(a.id, a.step)
  if a.blameless then call('HINCRBY', key(a.id, 'steps'), 'attempts:' .. a.step, -1) end
  if a.reason then
    call('HSET', key(a.id, 'steps'), 'reason:' .. a.step, a.reason)
    call('HSETNX', key(a.id, 'steps'), 'stalled:' .. a.step, now)
    put(a.id, {stage = a.stage})
    if a.patience and now - step_field(a.id, 'stalled', a.step) > a.patience then
      conclude(a.id, 'failed', {detail = a.reason, field = cjson.null})
      return true
    end
  end
  if a.delay > 0 then renew(a.id, a.step, a.delay) else enqueue(a.id, a.step, true) end
  return with_tasks({})
end

-- Starts a job again from `prepare`, because what its earlier steps left cannot be used.
function op.start_over(a)
  if not holds(a) then return false end
  if call('HINCRBY', key(a.id), 'restarts', 1) >= a.attempts then
    conclude(a.id, 'failed', {detail = a.reason, field = cjson.null})
    return true
  end
  halt(a.id)
  call('DEL', key(a.id, 'steps'))
  call('HDEL', key(a.id), 'plan_token', 'planned', 'parts', 'parts_done', 'progress')
  enqueue(a.id, 'prepare', true)
  return with_tasks({})
end

function op.finished_parts(a)
  local tokens = {}
  for field, token in pairs(as_table(call('HGETALL', key(a.id, 'steps')))) do
    local part = string.match(field, '^done:(%d+)$')
    if part then tokens[part] = token end
  end
  return tokens
end

local function take_back(lease, attempts)
  local id, step = string.match(lease, '^(.*)/(.*)$')
  local worker, tried = step_field(id, 'worker', step), step_field(id, 'attempts', step) + 0
  local reason = not worker and step_field(id, 'reason', step)
  revoke(id, step)
  if worker then call('HINCRBY', key('statistics'), 'lapsed', 1) end
  if tried < attempts then
    enqueue(id, step, true)
  else
    conclude(id, 'failed', {field = cjson.null, detail = reason or string.format(
      'The job lost its worker %d times at the same step. It probably needs more memory than a '
      .. 'worker has: lower TOMOSERVE_MEMORY_MB so that it is cut finer, or use a smaller grid.',
      tried)})
  end
  return {job = id, step = step, worker = worker or nil}
end

-- Takes back lapsed leases and replaces lost tasks. Every process calls it; none has to.
function op.reconcile(a)
  local last = tonumber(call('SET', key('reconciled'), now, 'GET') or now)
  -- After a gap the broker itself may have been away, and live workers get time to say so.
  if now - last > a.grace then call('SET', key('grace'), 1, 'PX', a.grace) end
  resend_lost_tasks(a.patience)
  local taken = {}
  if call('EXISTS', key('grace')) == 0 then
    for _, lease in ipairs(call('ZRANGE', key('leases'), '-inf', now, 'BYSCORE')) do
      -- Failing a job revokes its other leases.
      if call('ZSCORE', key('leases'), lease) then
        taken[#taken + 1] = take_back(lease, a.attempts)
      end
    end
  end
  adopt_format_1_queues()
  return with_tasks({taken = taken, queues = queues_in_use()})
end

-- A process that replaces a dead one need not wait for that one's lease to lapse.
function op.succeed_worker(a)
  local taken = {}
  for _, lease in ipairs(call('ZRANGE', key('leases'), 0, -1)) do
    local id, step = string.match(lease, '^(.*)/(.*)$')
    if step_field(id, 'worker', step) == a.worker then
      taken[#taken + 1] = take_back(lease, a.attempts)
    end
  end
  return with_tasks({taken = taken})
end
