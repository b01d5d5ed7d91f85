#!lua flags=allow-oom
-- Goes in front of every script. They may write past `maxmemory`, since what they add is bounded
-- and finishing work is what frees memory.
--
-- The fields of a cluster's hash:
--   name, epoch, server, lease   fixed for the epoch
--   version                      counts the coordinator's updates
--   seq, recorded                the latest report, and the latest that is in SQL
--   member:ID                    a worker's machine numbers
--   barred:ID, resume:ID         the tasks that it may not take, and where it last found another
--   speeds, speed:M, fastest     the machines, fastest first; one machine's speed; the top speed
--   ticket:M, run:M, free:M      a machine's last claim, its attempt, its end and overdue times
--   caps, busy:G                 the limit on machines for each grade, and how many run it
--   lane:G:PAGE, cursor:G        a grade's subjobs in order, and how many are used up
--   queue:S, task:S:N, queued    a subjob's first and last task, each task, and the count of all
--   doomed                       subjobs whose running attempts must be killed
--
-- Workers of the first protocol run scripts of their own on this hash. They look for tasks under
-- `order:`, which must stay empty, and need the other fields that they use to stay as they are.
local state, reports, heartbeats = KEYS[1], KEYS[2], KEYS[3]
local PAGE = 16
local EVERYTHING = 'true' -- as `barred:ID`, which is otherwise {subjob: true or {need: true}}

local clock = redis.call('TIME')
local stamp = string.format('%s.%06d', clock[1], clock[2])
local now = tonumber(stamp)

local function get(field) return redis.call('HGET', state, field) end
local function set(...) redis.call('HSET', state, ...) end
local function unset(...) return redis.call('HDEL', state, ...) end
local function add(field, amount) return redis.call('HINCRBY', state, field, amount) end

local function report(worker, kind, ended, started, progress)
  local seq = add('seq', 1)
  local head = redis.call('HMGET', state, 'name', 'epoch')
  redis.call('XADD', reports, '*', 'report', string.format(
    '[%s,%s,%d,%s,"%s","%s",[', head[1], head[2], seq, stamp, worker, kind)
    .. ended .. '],[' .. started .. '],[' .. progress .. ']]')
  return seq
end

local function summon_coordinator() redis.call('XADD', reports, '*', 'summon', '') end

local function release(machine, run)
  if run then add('busy:' .. string.match(run, '^%d+'), -1) end
  unset('run:' .. machine, 'free:' .. machine)
end

-- The epoch, unless the state came back from a snapshot: then it would hand out finished tasks.
local function trusted_epoch(known_epoch, known_seq, server)
  local head = redis.call('HMGET', state, 'epoch', 'seq', 'server')
  if not head[1] then return false end
  local restarted = server ~= '' and head[3] ~= '' and head[3] ~= server
  local rewound = head[1] == known_epoch and tonumber(head[2]) < tonumber(known_seq)
  if not (restarted or rewound) then return head[1] end
  redis.call('UNLINK', state)
  summon_coordinator()
  return false
end

