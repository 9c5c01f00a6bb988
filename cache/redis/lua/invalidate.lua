-- ARGV: '1' if soft, '1' for the whole cache, the number of keys, the keys, the tags.
local soft, all, keys = ARGV[1] == '1', ARGV[2] == '1', tonumber(ARGV[3])
if not epoch then return 1 end
-- A script that begins by deleting may write even when Redis is full.
redis.call('DEL', base)
if all and not soft then return redis.call('DEL', meta) end
local at = count()

local function soften(record, packed)
  local events = packed and cmsgpack.unpack(packed) or {}
  if #events == MAX_SOFT then
    -- What the second made stale is taken to have been stale since the first.
    events[2][2] = events[1][2]
    table.remove(events, 1)
  end
  events[#events + 1] = { at, now }
  redis.call('HSET', record, 'soft', cmsgpack.pack(events))
end

if all then soften(meta, soft_purges) end
for i = 4, 3 + keys do
  local key = ARGV[i]
  redis.call('DEL', mark_record(key), lease_record(key))
  local object = soft and read(object_record(key))
  if not object then
    redis.call('DEL', object_record(key))
  elseif now < object.fresh then
    redis.call('HSET', object.name, 'fresh', now)
    expire_at(object.name, now + object.grace)
  end
end
for _, tag in ipairs(args_from(4 + keys)) do
  local name = tag_record(tag)
  redis.call('HSET', meta, bucket(tag), at)
  if not soft then
    redis.call('DEL', name)
  elseif redis.call('EXISTS', name) == 1 then
    soften(name, redis.call('HGET', name, 'soft'))
  end
end
return 1
