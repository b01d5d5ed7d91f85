-- uses: queues
-- Applies the coordinator's next update, whole, and returns the idle machines worth waking.
-- Any other version is an old or misplaced message and changes nothing.
local epoch, version = ARGV[1], tonumber(ARGV[2])

if get('epoch') ~= epoch or tonumber(get('version')) + 1 ~= version then return false end
if redis.call('HGET', pool, 'epoch') ~= epoch then return false end
local update = cjson.decode(ARGV[3])
set('version', version)
if update.reorders then set('reordered', version) end

for _, machine in ipairs(update.vacated) do
  unset('ticket:' .. machine, 'free:' .. machine, 'speed:' .. machine)
end

for _, subjob in ipairs(update.dropped) do
  for _, home in ipairs({state, pool}) do
    local queue = open_queue(home, subjob)
    for number = queue.first, queue.last do remove(queue, number) end
    save_queue(queue)
  end
end

local argument = 4
for _, load in ipairs(update.loads) do
  local subjob, movable, count = unpack(load)
  local queue = open_queue(movable and pool or state, subjob)
  for place = argument, argument + count - 1 do push(queue, ARGV[place]) end
  argument = argument + count
  save_queue(queue)
end

for lane = 0, math.max(#cjson.decode(get('caps')), #cjson.decode(get('shares'))) - 1 do
  local page = 0
  while unset('lane:' .. lane .. ':' .. page) == 1 do page = page + 1 end
  unset('cursor:' .. lane)
end
for field, value in pairs(update.fields) do set(field, value) end
for _, worker in ipairs(update.unbarred) do unset('barred:' .. worker, 'resume:' .. worker) end

-- Wake about one machine for each queued task. A machine that may find no task to take is woken
-- too, but is not counted.
local idle, wanted, bars = {}, takeable(), {}
for _, entry in ipairs(cjson.decode(get('speeds'))) do
  if wanted == 0 then break end
  local machine, _, worker, ends_at = unpack(entry)
  if bars[worker] == nil then bars[worker] = get('barred:' .. worker) end
  if bars[worker] ~= EVERYTHING and redis.call('HEXISTS', state, 'free:' .. machine) == 0 then
    idle[#idle + 1] = machine
    if not (bars[worker] or update.wide) and ends_at == cjson.null then wanted = wanted - 1 end
  end
end
return {tonumber(get('seq')), idle}
