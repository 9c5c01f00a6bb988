-- Deletes some of the records that a purge has made worthless.
-- ARGV: a SCAN cursor, a pattern for the cache's records. Returns the next cursor.
local page = redis.call('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', 500)
for _, name in ipairs(page[2]) do
  if redis.call('HGET', name, 'epoch') ~= epoch then redis.call('UNLINK', name) end
end
return page[1]
