-- A machine reports its last attempt and takes its next, in one step.
-- Among the tasks that its worker is not barred from, it follows sigmaq/scheduling/dispatch/.
local epoch, known_seq, server, worker, machine, ticket, outcome, wants_work = unpack(ARGV)
local GRADES, LOOKAHEAD, GRACE_SECONDS, GRACE_SHARE = 8, 256, 0.05, 0.1

if trusted_epoch(epoch, known_seq, server) ~= epoch then return false end
local enrolled, last_ticket, speed, fastest, caps, seq, recorded, held, barred = unpack(redis.call(
  'HMGET', state, 'member:' .. worker, 'ticket:' .. machine, 'speed:' .. machine,
  'fastest', 'caps', 'seq', 'recorded', 'run:' .. machine, 'barred:' .. worker))
if not enrolled then return false end

-- The reply was lost and the machine asks again: it gets the same answer. So does one that comes
-- with a new ticket but no outcome for the attempt that it was last given.
local held_key = held and string.match(held, '^%d+ (%[%d+,%d+,%d+,)')
local never_arrived = held_key and string.sub(outcome, 2, #held_key + 1) ~= held_key
if never_arrived or (last_ticket and tonumber(ticket) <= tonumber(last_ticket)) then
  return {seq, recorded, stamp, held or '', held and get('free:' .. machine) or '0'}
end
speed = tonumber(speed)

local bars = {[worker] = barred and cjson.decode(barred)}

-- For a worker and a subjob: true if it is barred from all of it, or else from which needs, if any.
local function bar_on(whom, subjob)
  if bars[whom] == nil then
    local text = get('barred:' .. whom)
    bars[whom] = text and cjson.decode(text)
  end
  return bars[whom] == true or bars[whom] and bars[whom][tostring(subjob)]
end

local function allows(bar, need) return not bar or bar ~= true and not bar[need] end

local function faster_machines()
  local found = {}
  if not speed or speed >= tonumber(fastest) then return found end -- none before the first update
  for _, other in ipairs(cjson.decode(get('speeds'))) do
    if other[2] <= speed then break end
    local free, overdue = string.match(get('free:' .. other[1]) or '', '(%S+) (%S+)')
    free, overdue = tonumber(free) or now, tonumber(overdue) or math.huge
    if now <= overdue then
      found[#found + 1] = {
        speed = other[2], worker = other[3], free = math.max(now, free), overdue = overdue}
    end
  end
  return found
end

-- Gives the task to the faster machine that ends it first, unless this machine would beat it.
local function leave_to_faster(faster, subjob, need, work)
  local best, best_end
  for _, other in ipairs(faster) do
    local ends = other.free + work / other.speed
    if (not best or ends < best_end) and allows(bar_on(other.worker, subjob), need) then
      best, best_end = other, ends
    end
  end
  if not best or best_end > now + work / speed then return nil end
  best.free = best_end
  return best
end

local function open_lanes()
  local limits = cjson.decode(caps)
  local open, running = #limits, 0
  -- A running task keeps the grade that it started with, even one that this plan lacks.
  for grade = #limits > 1 and GRADES - 1 or 0, 1, -1 do
    running = running + (tonumber(get('busy:' .. grade)) or 0)
    if grade < #limits and running >= limits[grade + 1] then open = grade end
  end
  local lanes = {}
  for grade = 0, open - 1 do
    local at = tonumber(get('cursor:' .. grade)) or 0
    lanes[grade + 1] = {grade = grade, at = at, cursor = at}
  end
  return lanes
end

local function entry_of(lane)
  local number = math.floor(lane.at / PAGE)
  if lane.number ~= number then
    lane.number, lane.page = number, cjson.decode(get('lane:' .. lane.grade .. ':' .. number) or '[]')
  end
  return lane.page[lane.at % PAGE + 1]
end

-- The next subjob with tasks in any open lane: its id, scale, grade, first and last task.
local function next_subjob(lanes)
  while true do
    local lane, entry
    for _, other in ipairs(lanes) do
      local candidate = entry_of(other)
      if candidate and (not entry or candidate[1] < entry[1]) then lane, entry = other, candidate end
    end
    if not entry then return nil end
    local queue = get('queue:' .. entry[2])
    lane.at = lane.at + 1
    if queue then
      local first, last = string.match(queue, '(%d+) (%d+)')
      return entry[2], entry[3], lane.grade, tonumber(first), tonumber(last)
    elseif lane.cursor == lane.at - 1 then
      lane.cursor = lane.at
      set('cursor:' .. lane.grade, lane.at)
    end
  end
end

local function dequeue(subjob, number, first, last)
  local prefix = 'task:' .. subjob .. ':'
  unset(prefix .. number)
  add('queued', -1)
  if number ~= first then return end
  repeat first = first + 1 until first > last or redis.call('HEXISTS', state, prefix .. first) == 1
  if first > last then unset('queue:' .. subjob) else set('queue:' .. subjob, first .. ' ' .. last) end
end

-- A worker that may take only part of a subjob would otherwise read the rest again at each claim.
local function resume_mark(subjob) return get('version') .. ' ' .. subjob .. ' ' end

local function resume_at(subjob)
  return tonumber(string.match(get('resume:' .. worker) or '', '^' .. resume_mark(subjob) .. '(%d+)'))
end

local function grant(subjob, grade, index, attempt, rest, work)
  local key, seconds = subjob .. ',' .. index .. ',' .. attempt, work / speed
  local run = grade .. ' [' .. key .. ',' .. rest .. ']'
  local free = string.format(
    '%.6f %.6f', now + seconds, now + seconds * (1 + GRACE_SHARE) + GRACE_SECONDS)
  add('busy:' .. grade, 1)
  set('run:' .. machine, run, 'free:' .. machine, free)
  return key, run, free
end

-- Returns the attempt's key with its `run` and `free` fields, or the time to ask again.
local function choose()
  local lanes, faster, passed, retry_at = open_lanes(), faster_machines(), 0, nil
  for subjob, scale, grade, first, last in next_subjob, lanes do
    local bar = barred and bar_on(worker, subjob)
    local from = bar == true and last + 1 or bar and resume_at(subjob) or first
    for number = from, last do
      local task = get('task:' .. subjob .. ':' .. number)
      local base, index, attempt, need, rest = string.match(task or '', '^(%S+) (%d+) (%d+) (%d+) ()')
      if task and allows(bar, need) then
        local work = base * scale
        local other = passed < LOOKAHEAD and leave_to_faster(faster, subjob, need, work)
        if not other then
          dequeue(subjob, number, first, last)
          if bar and passed == 0 then set('resume:' .. worker, resume_mark(subjob) .. number) end
          return grant(subjob, grade, index, attempt, string.sub(task, rest), work)
        end
        passed, retry_at = passed + 1, math.min(retry_at or math.huge, other.overdue)
      end
    end
  end
  return nil, nil, nil, retry_at
end

release(machine, held)
set('ticket:' .. machine, ticket)
local key, run, free, retry_at
if wants_work ~= '1' then
  set('free:' .. machine, '0 0') -- overdue, so that slower machines leave it nothing
elseif barred ~= EVERYTHING then
  key, run, free, retry_at = choose()
end
if key or outcome ~= '' then
  local started = key and '[' .. key .. ',' .. machine .. ',' .. stamp .. ']' or ''
  seq = report(worker, 'turn', outcome, started, '')
end
local retry_in = retry_at and retry_at < math.huge and tostring(retry_at - now) or ''
return {seq, recorded, stamp, run or '', free or retry_in}
