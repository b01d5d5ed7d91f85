-- A worker asks for a piece of a parcel. Asking again adds nothing.
redis.call('ZADD', ARGV[1], 'NX', stamp, ARGV[2])
