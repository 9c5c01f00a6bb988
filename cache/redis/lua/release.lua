-- ARGV: key, the lease's id.
local name = lease_record(ARGV[1])
if redis.call('HGET', name, 'holder') == ARGV[2] then redis.call('HDEL', name, 'holder', 'until') end
redis.call('HDEL', name, ARGV[2])
return 1
