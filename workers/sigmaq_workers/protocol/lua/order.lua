-- Reads the cluster's order, and each worker's exclusions (the field `barred:ID`, called bars
-- here). Both are cached for the length of one claim.
local GRADES, PAGE = 8, 16
local PLAIN = {cpus = 1, memory = 0, gpus = 0}

local bars, pages, queues, cursors = {}, {}, {}, {}

-- Returns true if the worker is excluded from the whole subjob, a table of the excluded needs if
-- from part of it, and a false value otherwise.
local function bar_on(worker, subjob)
  if bars[worker] == nil then
    local text = get('barred:' .. worker)
    bars[worker] = text and cjson.decode(text)
  end
  return bars[worker] == true or bars[worker] and bars[worker][tostring(subjob)]
end

local function allows(bar, need) return not bar or bar ~= true and not bar[need] end

-- Returns how many grades, from 0 up, may start a task without exceeding a cap.
local function open_grades(caps)
  local open, running = #caps, 0
  -- A running task keeps the grade that it started with, even one that this plan lacks.
  for grade = #caps > 1 and GRADES - 1 or 0, 1, -1 do
    running = running + (tonumber(get('busy:' .. grade)) or 0)
    if grade < #caps and running >= caps[grade + 1] then open = grade end
  end
  return open
end

local function entry_at(grade, place)
  local field = 'lane:' .. grade .. ':' .. math.floor(place / PAGE)
  pages[field] = pages[field] or cjson.decode(get(field) or '[]')
  return pages[field][place % PAGE + 1]
end

local function queue_of(entry, grade)
  local _, subjob, scale, demands = unpack(entry)
  local queue = queues[subjob]
  if queue then return queue end
  local movable, cpus, memory, gpus = unpack(demands or {})
  if movable and redis.call('HGET', pool, 'epoch') ~= get('epoch') then
    queue = {count = 0, saved_count = 0, subjob = subjob} -- the coordinator will notice
  else
    queue = open_queue(movable and pool or state, subjob)
  end
  queue.scale, queue.grade, queue.shape = scale, grade, PLAIN
  if demands and (cpus > 1 or memory > 0 or gpus > 0) then
    queue.shape = {cpus = cpus, memory = memory, gpus = gpus}
  end
  queues[subjob] = queue
  return queue
end

-- Iterates in rank order over the queues that have tasks in lanes `first` to `last`. A lane is one
-- grade's order or, with `of_users`, one user's. Under fair share there is no reserve, so every
-- user's queue has grade 0.
local function queues_of_lanes(first, last, of_users)
  local places = {}
  for grade = first, last do
    cursors[grade] = cursors[grade] or tonumber(get('cursor:' .. grade)) or 0
    places[grade] = cursors[grade]
  end
  return function()
    while true do
      local grade, entry
      for other = first, last do
        local candidate = entry_at(other, places[other])
        if candidate and (not entry or candidate[1] < entry[1]) then grade, entry = other, candidate end
      end
      if not entry then return nil end
      local queue = queue_of(entry, of_users and 0 or grade)
      places[grade] = places[grade] + 1
      if queue.count > 0 then return queue end
      if cursors[grade] == places[grade] - 1 then
        cursors[grade] = places[grade]
        set('cursor:' .. grade, cursors[grade])
      end
    end
  end
end

-- Iterates over each user's queues in turn, starting with the user who holds the smallest part of
-- their allotment.
local function queues_by_share(shares)
  local ranked = {}
  for place, share in ipairs(shares) do
    local user, allotted = unpack(share)
    local held = tonumber(get('held:' .. user)) or 0
    ranked[place] = {lane = place - 1, part = allotted > 0 and held / allotted or math.huge}
  end
  table.sort(ranked, function(one, other)
    return one.part < other.part or one.part == other.part and one.lane < other.lane
  end)
  local place, following = 0, function() end
  return function()
    local queue = following()
    while not queue and place < #ranked do
      place = place + 1
      following = queues_of_lanes(ranked[place].lane, ranked[place].lane, true)
      queue = following()
    end
    return queue
  end
end

local function queues_in_order(caps, shares)
  return #shares > 0 and queues_by_share(shares) or queues_of_lanes(0, open_grades(caps) - 1)
end

local function save_queues()
  for _, queue in pairs(queues) do save_queue(queue) end
end

