-- A worker enters an epoch by telling what it has finished and what it is running.
local epoch, worker, ended, started, holds = unpack(ARGV)

local machines = get('epoch') == epoch and get('member:' .. worker)
if not machines then return false end
for _, machine in ipairs(cjson.decode(machines)) do release(machine) end
for _, hold in ipairs(cjson.decode(holds)) do occupy(unpack(hold)) end
return report(worker, 'synced', ended, started, '')
