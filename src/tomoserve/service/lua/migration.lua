-- Format 1 kept a job's waiting steps in `<job>:pending`, its place in `lane:<lane>:*`, and
-- anonymous tickets in `queue:<lane>`. An API of that format may go on accepting jobs while the
-- workers are already upgraded, so every round of reconciling looks for them.

local function adopt_format_1_queues()
  local lanes = call('HKEYS', key('lanes'))
  for _, lane in ipairs(lanes) do
    for _, order in ipairs({'oldest', 'new'}) do
      for _, id in ipairs(call('ZRANGE', key('lane', lane, order), 0, -1)) do
        if is_active(id) then
          for _, step in ipairs(call('LRANGE', key(id, 'pending'), 0, -1)) do enqueue(id, step) end
        end
        call('DEL', key(id, 'pending'))
      end
    end
    for _, name in ipairs({'new', 'oldest', 'shortest', 'turn'}) do
      call('DEL', key('lane', lane, name))
    end
    call('DEL', key('queue', lane))
  end
  if #lanes > 0 then
    call('DEL', key('lanes'), key('tickets'), key('unacked'), key('unacked_index'))
  end
end
