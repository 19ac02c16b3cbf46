-- The steps that wait for a worker, and the Celery tasks that stand for them. Celery decides what
-- runs next; nothing here writes a message or chooses a step.
--
-- An operation that makes a step wait also notes a task for it, and returns that task to its
-- caller, who sends it. The caller may die first, and so may a worker that has fetched the task.
-- `resend_lost_tasks` finds both by comparing the notes with the length of Celery's list.

local URGENT, NORMAL = 0, 1
local SLAB_CLASSES = {4, 16, 64}
local outbox = {}

-- The reply of an operation, with the tasks that its caller is to send.
local function with_tasks(reply)
  reply.tasks = outbox
  return reply
end

-- Where Celery keeps the tasks of one queue and priority, by the options in jobs/queues.py.
local function list_of(queue, priority)
  return priority == URGENT and queue or queue .. '#' .. priority
end

-- The queue and priority of a step. jobs/queues.py gives the reasons, and lists the same names.
local function route(id, step, urgent)
  local lane, parts = unpack(call('HMGET', key(id), 'lane', 'parts'))
  local queue = key('tasks', lane)
  if urgent then return queue, URGENT end
  if step == 'prepare' then return queue, NORMAL end
  if step == 'finish' or parts == '1' then return queue, URGENT end
  for _, most in ipairs(SLAB_CLASSES) do
    if tonumber(parts) <= most then return queue .. ':slabs-' .. most, NORMAL end
  end
  return queue .. ':slabs-more', NORMAL
end

-- Each sending has an id of its own, so revoking a task in Celery cannot block its step.
local function note_task(id, step, queue, priority)
  local number, list = call('INCR', key('task_count')), list_of(queue, priority)
  local task = table.concat({id, step, number}, '-')
  call('ZADD', key('sent', list), number, task)
  call('HSET', key('sent'), list, queue)
  outbox[#outbox + 1] = {id = task, job = id, step = step, queue = queue, priority = priority}
end

local function waiting_key(id)
  return key('waiting', get(id, 'lane'))
end

local function is_waiting(id, step)
  return is_active(id) and call('ZSCORE', waiting_key(id), id .. '/' .. step) ~= false
end

-- A step is `urgent` if it has had its turn before.
local function enqueue(id, step, urgent)
  local place = get(id, 'state') == 'queued' and get(id, 'number') or '+inf'
  call('SADD', key('waiting'), get(id, 'lane'))
  call('ZADD', waiting_key(id), place, id .. '/' .. step)
  note_task(id, step, route(id, step, urgent))
end

-- The job's tasks stay in Celery's queues, and find nothing to do when their turn comes.
local function withdraw(id)
  local waiting = waiting_key(id)
  call('ZREM', waiting, id .. '/prepare', id .. '/finish')
  for part = 0, (get(id, 'parts') or 0) - 1 do call('ZREM', waiting, id .. '/' .. part) end
end

-- Sends a step that needs more memory than its worker has to a `larger` one. Those with room take
-- turns. If there is none, the largest gets the step, and fails it with the reason.
local function pass_on(id, step, priority, larger)
  local needed, able = tonumber(get(id, 'memory')), {}
  for _, worker in ipairs(larger) do
    if worker.memory >= needed then able[#able + 1] = worker end
  end
  local turn = call('GET', key('task_count')) or 0
  note_task(id, step, (#able > 0 and able[turn % #able + 1] or larger[#larger]).queue, priority)
end

local function resend(list, tasks, urgent)
  for _, task in ipairs(tasks) do
    call('ZREM', key('sent', list), task)
    local id, step = string.match(task, '^(.-)%-(.-)%-')
    if is_waiting(id, step) then note_task(id, step, route(id, step, urgent)) end
  end
end

-- A list is first in, first out. So if it is shorter than its notes by some number, that many of
-- the oldest notes are of tasks that are not in it. Those that no worker has claimed `patience`
-- milliseconds later are lost. A task that was never sent is found once it is the oldest; until
-- then another is sent twice in its place, which does no harm.
local function resend_lost_tasks(patience)
  for _, list in ipairs(call('HKEYS', key('sent'))) do
    local notes, queued = key('sent', list), call('LLEN', list)
    local noted = call('ZCARD', notes)
    local last, since = string.match(call('HGET', key('absent'), list) or '', '(%d+) (%d+)')
    if noted <= queued then
      call('HDEL', key('absent'), list)
      if noted == 0 then call('HDEL', key('sent'), list) end
    elseif not last then
      local newest = call('ZRANGE', notes, noted - queued - 1, noted - queued - 1, 'WITHSCORES')
      call('HSET', key('absent'), list, newest[2] .. ' ' .. now)
    elseif now - since >= patience then
      call('HDEL', key('absent'), list)
      -- Where tasks still wait behind the lost ones, these must not queue up a second time.
      local lost = call('ZRANGE', notes, 0, last, 'BYSCORE', 'LIMIT', 0, noted - queued)
      resend(list, lost, queued > 0)
    end
  end
end

-- The queues that have tasks. One may be named twice.
local function queues_in_use()
  local queues = {}
  for _, queue in pairs(as_table(call('HGETALL', key('sent')))) do queues[#queues + 1] = queue end
  return queues
end

-- Empties a queue that no worker reads any more, and sends its tasks the usual way.
function op.abandon_queue(a)
  for _, priority in ipairs({URGENT, NORMAL}) do
    local list = list_of(a.queue, priority)
    call('DEL', list)
    resend(list, call('ZRANGE', key('sent', list), 0, -1), priority == URGENT)
  end
  return with_tasks({})
end
