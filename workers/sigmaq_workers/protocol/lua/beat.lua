-- Renews a worker's lease, and returns its `Standing`. The field `doomed` lists the cancelled
-- subjobs, and `barred:ID` holds the worker's exclusions.
local known_epoch, known_seq, server, worker, admitted, hello = unpack(ARGV)

local epoch = trusted_epoch(known_epoch, known_seq, server)
local machines = epoch and get('member:' .. worker)
if epoch and not machines and admitted == '1' then
  redis.call('HDEL', heartbeats, worker)
  return 'expelled'
end
if redis.call('HSET', heartbeats, worker, hello) == 1 then summon_coordinator() end
if not machines then return false end

local lease, seq, recorded, doomed, barred = unpack(redis.call(
  'HMGET', state, 'lease', 'seq', 'recorded', 'doomed', 'barred:' .. worker))
local queued = barred == EVERYTHING and 0 or takeable()
return string.format('[%s,%s,%s,%s,%s,%s,%s]', epoch, machines, lease, seq, recorded, queued, doomed)
