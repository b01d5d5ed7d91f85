-- The front of the report stream, up to about so many entries or bytes.
-- Returns the last id, whether it stopped at a limit, and then each entry's field and value.
local most_entries, most_bytes = tonumber(ARGV[1]), tonumber(ARGV[2])
local STEP = 16

local page, bytes = {'', 0}, 0
while true do
  local from = page[1] == '' and '-' or '(' .. page[1]
  local entries = redis.call('XRANGE', reports, from, '+', 'COUNT', STEP)
  for _, entry in ipairs(entries) do
    page[1] = entry[1]
    page[#page + 1] = entry[2][1]
    page[#page + 1] = entry[2][2]
    bytes = bytes + #entry[2][2]
  end
  if #entries < STEP then return page end
  if #page > 2 * most_entries or bytes >= most_bytes then
    page[2] = 1
    return page
  end
end
