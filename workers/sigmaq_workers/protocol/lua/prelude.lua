#!lua flags=allow-oom
-- This file goes in front of every script. Scripts may write past `maxmemory`, since what they add
-- is bounded and finishing work is what frees memory.
--
-- The fields of a cluster's hash:
--   name, epoch, server, lease   fixed for the epoch
--   version, reordered           counts the coordinator's updates; the last that changed the front
--   seq, recorded                the latest report, and the latest that is in SQL
--   member:ID                    a worker's machine numbers
--   hosts, host:ID               every worker's machines, memory, GPUs and end; one worker's
--   barred:ID, resume:ID         a worker's exclusions; where its search past them last stopped
--   claim:ID, answer:ID          the ticket of a worker's last claim, and the answer to it
--   stocks:ID, stock:ID:TICKET   a worker's batches of prefetched tasks; copies of one batch
--   speeds, speed:M, fastest     the machines, fastest first; one machine's speed; the top speed
--   run:M, free:M                a task's grade, memory, GPUs and user; its end and overdue times
--   caps, busy:G                 the limit on machines for each grade, and how many run it
--   shares, held:U               each lane's user and allotment, if any; how many a user holds
--   lane:G:PAGE, cursor:G        a grade's or a user's subjobs in order, and how many are used up
--   queue:S, task:S:N, queued    a subjob's first task, last task and count; each task; all tasks
--   pooling                      whether the order has movable subjobs
--   doomed                       cancelled subjobs, whose running attempts must be killed
-- The pool's hash has `epoch`, and the `queue`, `task` and `queued` fields of movable subjobs.
-- It also has the clock's `offset`, and the `latest` time that a report or a coordinator was given.
--
-- Workers of the first protocol run scripts of their own on a cluster's hash. They look for tasks
-- under `order:`, which must stay empty, and need the other fields that they use to stay as they are.
local state, reports, heartbeats, pool = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local EVERYTHING = 'true' -- as `barred:ID`, which is otherwise {subjob: true or {need: true}}
-- This value of `free:M` marks a machine that wants no task. It reads as overdue, so slower
-- machines leave no task to that machine.
local AWAY = '0 0'
local GRACE_SECONDS, GRACE_SHARE = 0.05, 0.1
local ROUNDING_SECONDS = 5e-6

-- The service's time is the server's plus an offset, which undoes the steps of the server's clock.
local server_time = redis.call('TIME')
server_time = server_time[1] + server_time[2] / 1e6
local now, stamp

local function read_clock(time)
  stamp = string.format('%.6f', time)
  now = tonumber(stamp)
end

local function set_clock(time)
  read_clock(time)
  redis.call('HSET', pool, 'offset', string.format('%.6f', now - server_time), 'latest', stamp)
end

-- A backward step of the server's clock is undone here. A forward step looks like a quiet spell, so
-- only a coordinator can detect one.
do
  local offset, latest = unpack(redis.call('HMGET', pool, 'offset', 'latest'))
  read_clock(server_time + (offset or 0))
  if latest and now < latest - ROUNDING_SECONDS then set_clock(tonumber(latest)) end
end

local function get(field) return redis.call('HGET', state, field) end
local function set(...) redis.call('HSET', state, ...) end
local function unset(...) return redis.call('HDEL', state, ...) end
local function add(field, amount) return redis.call('HINCRBY', state, field, amount) end

-- Appends a report to the stream, and returns its number. The further arguments are the lists of
-- `Report`, in order, each as JSON without its brackets.
local function report(worker, kind, ...)
  local seq = add('seq', 1)
  redis.call('HSET', pool, 'latest', stamp)
  local head = redis.call('HMGET', state, 'name', 'epoch')
  redis.call('XADD', reports, '*', 'report', string.format(
    '[%s,%s,%d,%s,"%s","%s",[', head[1], head[2], seq, stamp, worker, kind)
    .. table.concat({...}, '],[') .. ']]')
  return seq
end

local function summon_coordinator() redis.call('XADD', reports, '*', 'summon', '') end

local function release(machine)
  local run = get('run:' .. machine) or '0'
  local grade, user = string.match(run, '^%d+'), string.match(run, '^%d+ %d+ %d+ (%d+)')
  if grade ~= '0' then add('busy:' .. grade, -1) end
  if user and add('held:' .. user, -1) == 0 then unset('held:' .. user) end
  unset('run:' .. machine, 'free:' .. machine)
end

-- The arguments are those of `Hold`. A task's memory and GPUs go with its first machine.
local function occupy(machines, grade, since, seconds, memory, gpus, user)
  local free = string.format(
    '%.6f %.6f', since + seconds, since + seconds * (1 + GRACE_SHARE) + GRACE_SECONDS)
  local run = grade .. ' ' .. memory .. ' ' .. gpus .. ' ' .. user
  for _, machine in ipairs(machines) do
    set('run:' .. machine, run, 'free:' .. machine, free)
    run = grade .. ' 0 0 ' .. user
  end
  if grade > 0 then add('busy:' .. grade, #machines) end
  add('held:' .. user, #machines)
end

-- How many tasks a machine of the cluster might take.
local function takeable()
  local head = redis.call('HMGET', state, 'queued', 'pooling')
  return head[1] + (head[2] == '1' and redis.call('HGET', pool, 'queued') or 0)
end

-- Returns the epoch, or false if the state is missing. A state that Redis restored from a snapshot
-- would hand out finished tasks again, so it is deleted and counts as missing.
local function trusted_epoch(known_epoch, known_seq, server)
  local head = redis.call('HMGET', state, 'epoch', 'seq', 'server')
  if not head[1] then return false end
  local restarted = server ~= '' and head[3] ~= '' and head[3] ~= server
  local rewound = head[1] == known_epoch and tonumber(head[2]) < tonumber(known_seq)
  if not (restarted or rewound) then return head[1] end
  redis.call('UNLINK', state, pool)
  summon_coordinator()
  return false
end

