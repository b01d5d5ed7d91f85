-- Takes a worker out of its cluster. The news travels in the stream, behind its last reports.
-- With `last_hello` it is an expulsion, which a newer heartbeat calls off.
local epoch, member, queue, last_hello = unpack(ARGV)

if last_hello and (redis.call('HGET', members, member) or '') ~= last_hello then return 0 end
redis.call('HDEL', members, member)
if queue ~= '' then redis.call('DEL', queue) end
local machines = get('epoch') == epoch and get('member:' .. member)
if not machines then return 0 end

unset('member:' .. member)
for _, machine in ipairs(cjson.decode(machines)) do
  release(machine)
  set('free:' .. machine, '0 0')
end
return report(member, 'left', '', '', '')
