-- Redis keeps the writes of a script that fails halfway, so no operation starts unless the Redis
-- user may run every command that any of them uses. That is a look-up in memory for each.

-- A refusal that names what the user may not run, or nil. Redis before 7 cannot be asked.
local function refusal(commands)
  if not redis.acl_check_cmd then return end
  local missing = {}
  for _, command in ipairs(commands) do
    if not redis.acl_check_cmd(unpack(command)) then
      missing[#missing + 1] = table.concat(command, ' ', 1, math.min(#command, 2))
    end
  end
  if #missing == 0 then return end
  local named = table.concat(missing, ', ', 1, math.min(#missing, 4))
  return redis.error_reply('NOPERM it may not run ' .. named .. (#missing > 4 and ' and more' or ''))
end

do
  local k = PREFIX .. '*'
  local refused = refusal({
    {'PUBLISH', key('doorbell'), ''},
    {'DEL', k}, {'EXISTS', k}, {'GET', k}, {'INCR', k}, {'SET', k, ''},
    {'HDEL', k, ''}, {'HEXISTS', k, ''}, {'HGET', k, ''}, {'HGETALL', k}, {'HINCRBY', k, '', '0'},
    {'HINCRBYFLOAT', k, '', '0'}, {'HKEYS', k}, {'HMGET', k, ''}, {'HSET', k, '', ''},
    {'HSETNX', k, '', ''},
    {'LINDEX', k, '0'}, {'LLEN', k}, {'LPOP', k}, {'LPOS', k, ''}, {'LPUSH', k, ''},
    {'LRANGE', k, '0', '0'}, {'RPUSH', k, ''},
    {'SADD', k, ''}, {'SMEMBERS', k}, {'SPOP', k}, {'SRANDMEMBER', k}, {'SREM', k, ''},
    {'XADD', k, '*', '', ''}, {'XDEL', k, '0'},
    {'ZADD', k, '0', ''}, {'ZCARD', k}, {'ZCOUNT', k, '0', '0'}, {'ZRANGE', k, '0', '0'},
    {'ZRANK', k, ''}, {'ZREM', k, ''}, {'ZSCORE', k, ''},
  })
  -- The caller adds the commands that are run outside this script.
  if not refused and ARGV[1] == 'check_rights' then
    return refusal(cjson.decode(ARGV[2]).commands) or 'true'
  end
  if refused then return refused end
end
