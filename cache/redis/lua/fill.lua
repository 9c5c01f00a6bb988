-- ARGV: key, the lease's id, what to do, a new id, value, TTL, grace, tags.
-- What to do is 'check', 'store', or a mark's effect: 'leave', 'drop' or 'hold'.
-- Returns 1, or 0 if the lease is not valid.
local key, lease, action, id = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local ttl, tags = tonumber(ARGV[6]), args_from(8)
if not valid(key, lease, tags) then return 0 end
if action == 'check' then return 1 end

if action == 'store' then
  write(object_record(key), id, ARGV[5], ttl, tonumber(ARGV[7]), tags)
  redis.call('DEL', mark_record(key))
  overtake_others(key, lease)
  return 1
end

write(mark_record(key), id, ARGV[5], ttl, 0, tags)
if action == 'drop' then
  redis.call('DEL', object_record(key))
  overtake_others(key, lease)
elseif action == 'hold' then
  local object = read(object_record(key))
  if object and object.keep < now + ttl then
    redis.call('HSET', object.name, 'hold', now + ttl)
    vouch(object.tags, object.count, now + ttl)
    expire_at(object.name, now + ttl)
  end
end
return 1
