-- Starts an epoch: the cluster's workers as SQL knows them, and no tasks yet.
-- Only the reset of the epoch's `first` cluster creates the pool, so that a pool which is lost
-- later stays missing and the loss is noticed.
local epoch, server, name, lease, roster, first = unpack(ARGV)

if (tonumber(get('epoch')) or 0) >= tonumber(epoch) then return false end
redis.call('UNLINK', state)
set('name', name, 'epoch', epoch, 'server', server, 'lease', lease, 'version', 0, 'reordered', 0,
  'seq', 0, 'recorded', 0, 'queued', 0, 'doomed', '[]', 'caps', '[0]', 'speeds', '[]', 'fastest', 0,
  'shares', '[]')
for worker, machines in pairs(cjson.decode(roster)) do set('member:' .. worker, machines) end
if (tonumber(redis.call('HGET', pool, 'epoch')) or 0) < tonumber(epoch) and first == '1' then
  redis.call('UNLINK', pool)
  redis.call('HSET', pool, 'epoch', epoch, 'queued', 0)
  set_clock(now) -- its offset outlives epochs
end
return 1
