-- A lane holds the work for one kind of worker. Its jobs wait in three orders:
--   new       jobs that have not started, oldest first
--   oldest    started jobs with a step waiting, oldest first
--   shortest  the same jobs, those with the fewest steps waiting first
-- Claims take turns among the three, so nothing starves, and a small job passes a large one.
--
-- Celery's queue for the lane holds one ticket for each waiting step. A ticket names no step: the
-- worker that gets it claims whichever is due. So a ticket that is lost is simply issued again,
-- and one delivered twice finds nothing to do.

local ORDERS = {'new', 'oldest', 'shortest'}

-- A Celery task message (protocol 2) as Kombu's Redis transport stores it. It is written here so
-- that recording a job and queueing it are one atomic step.
local function ticket(queue)
  local id = string.format('ticket-%d-%d', now, call('INCR', key('tickets')))
  return cjson.encode({
    body = 'W1tdLCB7fSwge31d', -- [[], {}, {}]
    ['content-type'] = 'application/json',
    ['content-encoding'] = 'utf-8',
    headers = {lang = 'py', task = 'tomoserve.step', id = id},
    properties = {
      correlation_id = id, delivery_tag = id, body_encoding = 'base64', priority = 0,
      delivery_mode = 2, delivery_info = {exchange = '', routing_key = queue},
    },
  })
end

local function waiting_steps(lane)
  return tonumber(call('HGET', key('lanes'), lane) or 0)
end

local function issue_tickets(lane)
  local queue = key('queue', lane)
  local lacking = waiting_steps(lane) - call('LLEN', queue)
  for _ = 1, lacking do call('LPUSH', queue, ticket(queue)) end
  if lacking < 0 then call('LTRIM', queue, -lacking, -1) end
end

-- Puts the job where it belongs in its lane, after `change` steps were added to its waiting ones.
local function requeue(id, change)
  local lane, state, number = unpack(call('HMGET', key(id), 'lane', 'state', 'number'))
  local waiting = call('LLEN', key(id, 'pending'))
  call('HINCRBY', key('lanes'), lane, change)
  for _, order in ipairs(ORDERS) do call('ZREM', key('lane', lane, order), id) end
  if waiting > 0 and state == 'queued' then
    call('ZADD', key('lane', lane, 'new'), number, id)
  elseif waiting > 0 then
    call('ZADD', key('lane', lane, 'oldest'), number, id)
    call('ZADD', key('lane', lane, 'shortest'), waiting + number / 1e12, id)
  end
end

-- `push` is RPUSH for new steps, and LPUSH for one that is taken up again.
local function enqueue(id, steps, push)
  for _, step in ipairs(steps) do call(push, key(id, 'pending'), step) end
  requeue(id, #steps)
  issue_tickets(get(id, 'lane'))
end

local function withdraw(id)
  local waiting = call('LLEN', key(id, 'pending'))
  call('DEL', key(id, 'pending'))
  requeue(id, 0 - waiting)
  issue_tickets(get(id, 'lane'))
end

-- The job whose turn it is, among those that need no more than `memory` bytes.
local function next_job(lane, memory)
  local turn = tonumber(call('GET', key('lane', lane, 'turn')) or 0)
  for tried = 0, #ORDERS - 1 do
    local place = (turn + tried) % #ORDERS + 1
    local order = key('lane', lane, ORDERS[place])
    for _, id in ipairs(call('ZRANGE', order, 0, memory and 999 or 0)) do
      if not memory or tonumber(get(id, 'memory')) <= memory then
        call('SET', key('lane', lane, 'turn'), place)
        return id
      end
    end
  end
end
