-- Applies the coordinator's next update, whole, and returns the idle machines worth waking.
-- Any other version is an old or misplaced message and changes nothing.
local epoch, version = ARGV[1], tonumber(ARGV[2])

if get('epoch') ~= epoch or tonumber(get('version')) + 1 ~= version then return false end
local update = cjson.decode(ARGV[3])
set('version', version)

for _, machine in ipairs(update.vacated) do
  unset('ticket:' .. machine, 'free:' .. machine, 'speed:' .. machine)
end

for _, subjob in ipairs(update.dropped) do
  local first, last = string.match(get('queue:' .. subjob) or '1 0', '(%d+) (%d+)')
  local removed = 0
  for number = first, last do removed = removed + unset('task:' .. subjob .. ':' .. number) end
  unset('queue:' .. subjob)
  add('queued', 0 - removed)
end

local argument = 4
for _, load in ipairs(update.loads) do
  local subjob, count = unpack(load)
  local first, last = string.match(get('queue:' .. subjob) or '1 0', '(%d+) (%d+)')
  local prefix = 'task:' .. subjob .. ':'
  for number = last + 1, last + count do
    set(prefix .. number, ARGV[argument])
    argument = argument + 1
  end
  set('queue:' .. subjob, first .. ' ' .. last + count)
end
add('queued', argument - 4)

for grade = 0, #cjson.decode(get('caps')) - 1 do
  local page = 0
  while unset('lane:' .. grade .. ':' .. page) == 1 do page = page + 1 end
  unset('cursor:' .. grade)
end
for field, value in pairs(update.fields) do set(field, value) end
for _, worker in ipairs(update.unbarred) do unset('barred:' .. worker, 'resume:' .. worker) end

-- A barred machine may find nothing, so it does not count towards those that the tasks need.
local idle, wanted, bars = {}, tonumber(get('queued')), {}
for _, entry in ipairs(cjson.decode(get('speeds'))) do
  if wanted == 0 then break end
  local machine, _, worker = unpack(entry)
  if bars[worker] == nil then bars[worker] = get('barred:' .. worker) end
  if bars[worker] ~= EVERYTHING and redis.call('HEXISTS', state, 'free:' .. machine) == 0 then
    idle[#idle + 1] = machine
    if not bars[worker] then wanted = wanted - 1 end
  end
end
return {tonumber(get('seq')), idle}
