-- A worker reports apart from any claim, but only once SQL has the report numbered `after`.
-- Returns the report's number, or 0 if it was too soon.
local epoch, known_seq, server, worker, after, kind, ended, started, progress = unpack(ARGV)

if trusted_epoch(epoch, known_seq, server) ~= epoch or not get('member:' .. worker) then
  return false
end
if tonumber(get('recorded')) < tonumber(after) then return 0 end
return report(worker, kind, ended, started, progress)
