-- What hosts have free, now and as their tasks end. All of it is derived from the running tasks.

local surveyed = 0 -- machines that this script has looked at

local function unlimited(value) return value == cjson.null and math.huge or value end

local function fits(shape, room)
  return shape.cpus <= room.cpus and shape.memory <= room.memory and shape.gpus <= room.gpus
end

-- Returns a `HostEntry`'s capacity, its free room, and its busy machines by expected end.
local function survey(entry)
  local worker, machines, memory, gpus, ends_at = unpack(entry)
  local host = {worker = worker, first = machines[1], ends_at = unlimited(ends_at), busy = {}}
  host.capacity = {cpus = #machines, memory = unlimited(memory), gpus = gpus}
  local room = {cpus = #machines, memory = unlimited(memory), gpus = gpus}
  surveyed = surveyed + #machines
  for _, machine in ipairs(machines) do
    local fields = redis.call('HMGET', state, 'free:' .. machine, 'run:' .. machine)
    if fields[1] then
      local free, overdue = string.match(fields[1], '(%S+) (%S+)')
      local its_memory, its_gpus = string.match(fields[2] or '', '^%d+ (%d+) (%d+)')
      its_memory, its_gpus = its_memory or 0, its_gpus or 0
      host.busy[#host.busy + 1] = {
        free = tonumber(free), overdue = tonumber(overdue), memory = its_memory, gpus = its_gpus}
      room.cpus, room.memory, room.gpus = room.cpus - 1, room.memory - its_memory, room.gpus - its_gpus
    end
  end
  table.sort(host.busy, function(one, other) return one.free < other.free end)
  host.room = room
  return host
end

-- When a host that can hold the shape should have room for it, and what it will have to spare.
local function opening(host, shape)
  local room = {cpus = host.room.cpus, memory = host.room.memory, gpus = host.room.gpus}
  local at, late = -math.huge, false
  for _, machine in ipairs(host.busy) do
    local needed = not fits(shape, room)
    if not needed and machine.free > math.max(at, now) then break end
    if needed then at = machine.free end
    late = late or machine.free == at and now > machine.overdue
    room.cpus, room.memory = room.cpus + 1, room.memory + machine.memory
    room.gpus = room.gpus + machine.gpus
  end
  local spare = {
    cpus = room.cpus - shape.cpus, memory = room.memory - shape.memory, gpus = room.gpus - shape.gpus}
  return {host = host, at = math.max(at, now), late = late, spare = spare}
end

-- Adds to `promised`, by worker, the hosts that keep room for the queue's tasks.
local function promise(hosts, promised, queue)
  local openings, seconds = {}, peek_end(queue, 'first').base * queue.scale
  for _, host in ipairs(hosts) do
    local open = not promised[host.worker] and bar_on(host.worker, queue.subjob) ~= true
    if open and fits(queue.shape, host.capacity) then
      local found = opening(host, queue.shape)
      if found.at + seconds <= host.ends_at then openings[#openings + 1] = found end
    end
  end
  table.sort(openings, function(one, other)
    return one.at < other.at or one.at == other.at and one.host.first < other.host.first
  end)
  local wanted = queue.count
  for _, found in ipairs(openings) do
    if wanted == 0 then return end
    promised[found.host.worker] = found
    if not found.late then wanted = wanted - 1 end
  end
end

