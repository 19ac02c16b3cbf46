-- These files are joined into one script, so each `op` is atomic. An `op` takes a table and
-- returns JSON. Each can be repeated after a lost reply. All times are Redis's own, in
-- milliseconds, so the clocks of the hosts do not matter.
--
-- Keys, after PREFIX:
--   <id>                    hash    a dataset or a job
--   <job>:job               string  the job as submitted
--   <job>:inputs            set     what it reads
--   <id>:users              set     unfinished jobs that read it
--   <id>:holds              set     reasons why retention must leave it
--   <job>:events            stream  what clients follow
--   <job>:topics            hash    the last event on each topic, while it runs
--   <job>:steps             hash    each step's token, worker and attempts
--   <job>:shares            hash    how much of the job each step has done
--   <job>:curve             hash    the parts' metrics by iteration, while it runs
--   index:<kind>:<filter>   zset    ids by sequence number, for each filter of a list
--   waiting:<lane>          zset    "<job>/<step>" that wait for a worker, new jobs first
--   waiting                 set     the lanes
--   tasks:<lane>*           list    Celery's own queues
--   sent:<list>             zset    ids of the tasks that such a list should hold, oldest first
--   sent, absent            hash    each list's queue; which tasks it has lacked, and since when
--   leases                  zset    "<job>/<step>" by the time at which it lapses
--   used                    zset    ids by last use, for retention
--   trash                   zset    ids whose folder is to be tidied, by the time when
--   deliveries              set     succeeded jobs that are to be sent on
--   workers, statistics     hash

local op = {}
local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local VERBATIM_EVENTS, MAX_EVENTS = 2000, 10000

local function key(...)
  return PREFIX .. table.concat({...}, ':')
end

local function get(id, field)
  return call('HGET', key(id), field)
end

local function put(id, fields)
  for field, value in pairs(fields) do call('HSET', key(id), field, value) end
end

local function as_table(flat)
  local fields = {}
  for i = 1, #flat, 2 do fields[flat[i]] = flat[i + 1] end
  return fields
end

-- No owner means the service itself, which also sees a deleted job that is still being delivered.
local function visible(id, owner)
  local its, deleted = unpack(call('HMGET', key(id), 'owner', 'deleted'))
  return its and (owner == nil or (its == owner and not deleted))
end

local function is_active(id)
  local state = get(id, 'state')
  return state == 'queued' or state == 'running'
end

-- In a long stream an event replaces the last one on its `topic`, so that hours of progress do
-- not push the start of the convergence curve out.
local function emit(id, name, data, topic)
  local number = call('HINCRBY', key(id), 'events', 1)
  if topic and number > VERBATIM_EVENTS then
    local earlier = call('HGET', key(id, 'topics'), topic)
    if earlier then call('XDEL', key(id, 'events'), earlier .. '-0') end
    call('HSET', key(id, 'topics'), topic, number)
  end
  call('XADD', key(id, 'events'), 'MAXLEN', '~', MAX_EVENTS, number .. '-0',
    'name', name, 'data', type(data) == 'string' and data or cjson.encode(data))
  call('PUBLISH', key('doorbell'), id)
end

local function index_key(kind, owner, state, method)
  return key('index', kind, state or '*', method or '*', owner and '=' .. owner or '*')
end

-- Adds `id` to, or takes it from, every list in which a record in `state` appears.
local function index(add, kind, id, state)
  local owner, method, number = unpack(call('HMGET', key(id), 'owner', 'method', 'number'))
  for _, whose in ipairs({false, owner}) do
    for _, which in ipairs(method and {false, method} or {false}) do
      local list = index_key(kind, whose, state, which)
      if add then call('ZADD', list, number, id) else call('ZREM', list, id) end
    end
  end
end
