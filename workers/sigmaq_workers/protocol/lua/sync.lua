-- A worker enters an epoch by telling what it has finished and what it is running.
local epoch, worker, ended, started, running = unpack(ARGV)

local machines = get('epoch') == epoch and get('member:' .. worker)
if not machines then return false end
for _, machine in ipairs(cjson.decode(machines)) do
  release(machine, get('run:' .. machine))
end
for _, entry in ipairs(cjson.decode(running)) do
  local machine, grade, free = unpack(entry)
  add('busy:' .. grade, 1)
  set('run:' .. machine, grade .. ' ', 'free:' .. machine, free)
end
return report(worker, 'synced', ended, started, '')
