-- Reads the clock, after moving it by ARGV[1] seconds if that is given. Returns the service's time
-- and the server's. Unlike TIME, a script is refused whenever Redis would refuse its writes.
if ARGV[1] then set_clock(now + ARGV[1]) else redis.call('HSET', pool, 'latest', stamp) end
return {stamp, string.format('%.6f', server_time)}
