-- uses: queues, stocks, order, room, rule
-- A worker reports what its machines have done, takes tasks for the idle ones, and prefetches more.
-- `stock` means prefetched tasks, and `barred` the worker's exclusions.
local epoch, known_seq, server, worker, ticket, asked, ended, started, returned = unpack(ARGV)
local MOST_AHEAD, MOST_BYTES = 256, 256 * 1024
local MOST_SURVEYED = 20000 -- every other site waits while a script runs

if trusted_epoch(epoch, known_seq, server) ~= epoch then return false end
local enrolled, last_ticket, host, caps, seq, recorded, reordered, barred, shares = unpack(redis.call(
  'HMGET', state, 'member:' .. worker, 'claim:' .. worker, 'host:' .. worker, 'caps', 'seq',
  'recorded', 'reordered', 'barred:' .. worker, 'shares'))
if not enrolled then return false end

-- The reply was lost and the worker asks again: it gets the same answer.
if last_ticket and tonumber(ticket) <= tonumber(last_ticket) then
  return {seq, recorded, stamp, get('answer:' .. worker)}
end

local changed, away, holds, idle, ahead, in_stock = unpack(cjson.decode(asked))
local starts, grants, stock, stocked_keys, copies = {started ~= '' and started or nil}, {}, {}, {}, {}
local retry_at, held = math.huge, false

local function assignment(task) return '[' .. task.key .. ',' .. task.rest .. ']' end

local function grant(walk, machines)
  local queue, task = walk.queue, walk.task
  remove(queue, task.number)
  occupy(machines, queue.grade, now, walk.seconds, queue.shape.memory, queue.shape.gpus, task.user)
  local others = #machines > 1 and ',[' .. table.concat(machines, ',', 2) .. ']' or ''
  starts[#starts + 1] = '[' .. task.key .. ',' .. machines[1] .. ',' .. stamp .. others .. ']'
  grants[#grants + 1] = string.format(
    '[[%s],%d,%.17g,', table.concat(machines, ','), queue.grade, walk.seconds) .. assignment(task) .. ']'
end

-- Grants tasks to the idle machines, fastest first. Returns false if a task was left to a faster
-- machine or the script ran out of time; nothing may be prefetched then.
local function serve()
  local all = true
  while #idle > 0 do
    if surveyed > MOST_SURVEYED and #grants > 0 then
      retry_at = now
      return false
    end
    local walk = walk_from(host, idle, caps, shares)
    if walk.task then
      local machines = {}
      for place = 1, walk.queue.shape.cpus do machines[place] = table.remove(idle, 1) end
      grant(walk, machines)
    -- This machine found no task, so the other idle machines of its speed would find none either.
    else
      local speed = speed_of(idle[1])
      repeat table.remove(idle, 1) until #idle == 0 or speed_of(idle[1]) < speed
      all = all and walk.passed == 0
      retry_at, held = math.min(retry_at, walk.retry_at), held or walk.held
    end
  end
  return all
end

-- Prefetches from the very front of the order, until a task is long, wide or on a later attempt.
-- The reserve is ignored: a new job waits no longer for these tasks than for its own round trips.
local function claim_ahead(budget, spent, mark, horizon, least, speed, paces)
  local room, bytes = budget - (mark == tonumber(reordered) and spent or 0), 0
  local ends_at = unlimited(host[5])
  if now + horizon > ends_at then return end
  for queue in queues_of_lanes(0, #caps - 1) do
    local bar, pace = bar_on(worker, queue.subjob), paces[tostring(queue.subjob)]
    if queue.shape ~= PLAIN then return end
    local from = bar == true and queue.last + 1 or bar and resume_at(worker, queue) or queue.first
    for number = from, queue.last do
      local task = peek(queue, number)
      if task and allows(bar, task.need) then
        local seconds = pace or math.max(task.base * queue.scale / speed, least)
        local full = seconds > room or #stock == MOST_AHEAD or bytes >= MOST_BYTES
        if full or seconds > horizon or task.attempt ~= '1' then return end
        -- The pace is that of the subjob's other tasks, and this one may be stated to take longer.
        if now + task.base * queue.scale / speed > ends_at then return end
        remove(queue, number)
        room, bytes = room - seconds, bytes + #task.rest
        stock[#stock + 1] = '[' .. seconds .. ',' .. assignment(task) .. ']'
        stocked_keys[#stock], copies[#stock] = '[' .. task.key .. ']', copy_of(queue, task)
      end
    end
  end
end

if returned ~= '' then returned = take_back(worker, returned) end
for _, machine in ipairs(changed) do release(machine) end
for _, machine in ipairs(away) do set('free:' .. machine, AWAY) end
for _, hold in ipairs(holds) do occupy(unpack(hold)) end
if host and barred ~= EVERYTHING then -- there is no host before the epoch's first update
  host, caps, shares = cjson.decode(host), cjson.decode(caps), cjson.decode(shares)
  -- Prefetching is off under fair share: prefetched tasks would start without counting against
  -- their user's share.
  if serve() and ahead ~= cjson.null and #shares == 0 then claim_ahead(unpack(ahead)) end
  save_queues()
end
keep_stock(worker, in_stock, ticket, copies)

if #starts > 0 or #stock > 0 or ended ~= '' or returned ~= '' then
  local claimed = table.concat(stocked_keys, ',')
  seq = report(worker, 'turn', ended, table.concat(starts, ','), '', claimed, returned)
end
local answer = string.format('[%s,%s,%s,[', reordered, retry_at < math.huge and retry_at - now or 'null', tostring(held == true))
  .. table.concat(grants, ',') .. '],[' .. table.concat(stock, ',') .. ']]'
set('claim:' .. worker, ticket, 'answer:' .. worker, answer)
return {seq, recorded, stamp, answer}
