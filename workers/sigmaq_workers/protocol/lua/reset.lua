-- Starts an epoch: the cluster's workers as SQL knows them, and no tasks yet.
local epoch, server, name, lease, roster = unpack(ARGV)

if (tonumber(get('epoch')) or 0) >= tonumber(epoch) then return false end
redis.call('UNLINK', state)
set('name', name, 'epoch', epoch, 'server', server, 'lease', lease, 'version', 0, 'seq', 0,
  'recorded', 0, 'queued', 0, 'doomed', '[]', 'caps', '[0]', 'speeds', '[]', 'fastest', 0)
for worker, machines in pairs(cjson.decode(roster)) do set('member:' .. worker, machines) end
return 1
