-- Takes a worker out of its cluster. The news travels in the stream, behind its last reports.
-- With `last_hello` it is an expulsion, which a newer heartbeat calls off.
local epoch, worker, queue, last_hello = unpack(ARGV)

if last_hello and (redis.call('HGET', heartbeats, worker) or '') ~= last_hello then return 0 end
redis.call('HDEL', heartbeats, worker)
if queue ~= '' then redis.call('DEL', queue) end
local machines = get('epoch') == epoch and get('member:' .. worker)
if not machines then return 0 end

unset('member:' .. worker, 'barred:' .. worker, 'resume:' .. worker)
for _, machine in ipairs(cjson.decode(machines)) do
  release(machine, get('run:' .. machine))
  set('free:' .. machine, '0 0')
end
return report(worker, 'left', '', '', '')
