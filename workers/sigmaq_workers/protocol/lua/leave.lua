-- uses: queues, stocks
-- Takes a worker out of its cluster. The news travels in the stream, behind its last reports.
-- With `last_hello` it is an expulsion, which a newer heartbeat calls off.
local epoch, worker, queue, last_hello = unpack(ARGV)

if last_hello and (redis.call('HGET', heartbeats, worker) or '') ~= last_hello then return 0 end
redis.call('HDEL', heartbeats, worker)
if queue ~= '' then redis.call('DEL', queue) end
local machines = get('epoch') == epoch and get('member:' .. worker)
if not machines then return 0 end

keep_stock(worker, 0, 0, {})
for _, field in ipairs({'member:', 'host:', 'barred:', 'resume:', 'claim:', 'answer:'}) do
  unset(field .. worker)
end
for _, machine in ipairs(cjson.decode(machines)) do
  release(machine)
  set('free:' .. machine, AWAY)
end
return report(worker, 'left', '', '', '')
