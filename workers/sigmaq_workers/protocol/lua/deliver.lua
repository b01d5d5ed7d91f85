-- Leaves a piece of a parcel for the worker that asked, which may have gone.
local key, piece, seconds = unpack(ARGV)

redis.call('DEL', key)
redis.call('RPUSH', key, piece)
redis.call('EXPIRE', key, seconds)
