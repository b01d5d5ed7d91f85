-- Chooses the task that a free machine takes. Apart from exclusions (`bar`), the rule is that of
-- sigmaq/dispatch/, which only approximates the order under fair share.
local LOOKAHEAD, PROMISES = 256, 4

local function speed_of(machine) return tonumber(get('speed:' .. machine)) end

local function faster_machines(speed)
  local found = {}
  if speed >= tonumber(get('fastest')) then return found end
  local speeds = cjson.decode(get('speeds'))
  surveyed = surveyed + #speeds
  for _, other in ipairs(speeds) do
    if other[2] <= speed then break end
    local free, overdue = string.match(get('free:' .. other[1]) or '', '(%S+) (%S+)')
    free, overdue = tonumber(free) or now, tonumber(overdue) or math.huge
    if now <= overdue then
      found[#found + 1] = {
        speed = other[2], worker = other[3], ends_at = unlimited(other[4]),
        free = math.max(now, free), overdue = overdue}
    end
  end
  return found
end

-- Gives the task to the faster machine that ends it first, unless that is after `own_end`.
local function leave_to_faster(faster, subjob, need, work, own_end)
  local best, best_end
  for _, other in ipairs(faster) do
    local ends = other.free + work / other.speed
    local better = (not best or ends < best_end) and ends <= other.ends_at
    if better and allows(bar_on(other.worker, subjob), need) then best, best_end = other, ends end
  end
  if not best or best_end > own_end then return nil end
  best.free = best_end
  return best
end

-- `resume:ID` remembers where a worker last found a task in a subjob from which it is partly
-- excluded. Otherwise each claim would read the excluded tasks again.
local function resume_mark(subjob) return get('version') .. ' ' .. subjob .. ' ' end

local function resume_at(worker, queue)
  local number = string.match(get('resume:' .. worker) or '', '^' .. resume_mark(queue.subjob) .. '(%d+)')
  return math.max(queue.first, tonumber(number) or 0)
end

local function note_resume(worker, queue, task)
  set('resume:' .. worker, resume_mark(queue.subjob) .. task.number)
end

-- One machine's walk along the order. `idle` lists that machine first, and then the other idle
-- machines of its host.
local Walk = {}

function Walk:has_room(shape)
  if shape.cpus > #self.idle then return false end
  self.room = self.room or survey(self.host).room
  return fits(shape, self.room)
end

-- Skips a wide queue that cannot start here now, after promising hosts to its tasks.
function Walk:pass_blocked(queue)
  self.faster, self.blocked = {}, self.blocked + 1
  if self.blocked > PROMISES or self.promised[self.worker] then return end
  if not self.hosts then
    self.hosts = {}
    for place, entry in ipairs(cjson.decode(get('hosts'))) do self.hosts[place] = survey(entry) end
  end
  promise(self.hosts, self.promised, queue)
end

function Walk:first_takeable(queue, bar, speed)
  local kept, limit = self.promised[self.worker], self.ends_at
  local held = kept and (kept.late or not fits(queue.shape, kept.spare))
  if held then limit = kept.late and -math.huge or math.min(limit, kept.at) end
  for number = bar and resume_at(self.worker, queue) or queue.first, queue.last do
    local task = peek(queue, number)
    if task and allows(bar, task.need) then
      local work = task.base * queue.scale
      if now + work / speed > limit then
        task = peek_end(queue, 'last')
        if allows(bar, task.need) and now + task.base * queue.scale / speed <= limit then return task end
        self.faster, self.held = {}, self.held or held
        return nil
      end
      local patient = queue.shape == PLAIN and self.passed < LOOKAHEAD
      local other = patient and leave_to_faster(
        self.faster, queue.subjob, task.need, work, now + work / speed)
      if not other then
        if bar and self.passed == 0 then note_resume(self.worker, queue, task) end
        return task
      end
      self.passed, self.retry_at = self.passed + 1, math.min(self.retry_at, other.overdue)
    end
  end
end

-- Returns the walk, with `queue`, `task` and `seconds` if it has found one. If not, `retry_at` is
-- when to ask again, and `held` says that a promise is in the way.
local function walk_from(host, idle, caps, shares)
  local speed = speed_of(idle[1])
  local walk = setmetatable({
    host = host, worker = host[1], ends_at = unlimited(host[5]), idle = idle, promised = {},
    faster = faster_machines(speed), passed = 0, blocked = 0, retry_at = math.huge}, {__index = Walk})
  for queue in queues_in_order(caps, shares) do
    local shape, bar = queue.shape, bar_on(walk.worker, queue.subjob)
    if shape ~= PLAIN and (bar == true or not walk:has_room(shape)) then
      walk:pass_blocked(queue)
    elseif bar ~= true then
      local slowest = shape.cpus > 1 and speed_of(idle[shape.cpus]) or speed
      local task = walk:first_takeable(queue, bar, slowest)
      if task then
        walk.queue, walk.task, walk.seconds = queue, task, task.base * queue.scale / slowest
        break
      end
    end
  end
  return walk
end

