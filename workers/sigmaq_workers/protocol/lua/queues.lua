-- A subjob's queued tasks, numbered longest first. Those taken out of turn leave holes.
local EMPTY = '1000000001 1000000000 0' -- with numbers to spare at both ends

local function open_queue(home, subjob)
  local text = redis.call('HGET', home, 'queue:' .. subjob) or EMPTY
  local first, last, count = string.match(text, '(%d+) (%d+) (%d+)')
  return {
    home = home, subjob = subjob, prefix = 'task:' .. subjob .. ':', first = tonumber(first),
    last = tonumber(last), count = tonumber(count), saved_count = tonumber(count)}
end

local function save_queue(queue)
  local home, field = queue.home, 'queue:' .. queue.subjob
  if queue.count == queue.saved_count then return end
  redis.call('HINCRBY', home, 'queued', queue.count - queue.saved_count)
  if queue.count == 0 then return redis.call('HDEL', home, field) end
  redis.call('HSET', home, field, queue.first .. ' ' .. queue.last .. ' ' .. queue.count)
end

local function trim(queue, number)
  if number == queue.first then
    queue.first = number + 1
  elseif number == queue.last then
    queue.last = number - 1
  end
end

-- The task as `EntryWriter` wrote it, or nothing for a hole.
local function peek(queue, number)
  local text = redis.call('HGET', queue.home, queue.prefix .. number)
  if not text then return trim(queue, number) end
  local base, index, attempt, need, user, rest = string.match(text, '^(%S+) (%d+) (%d+) (%d+) (%d+) ()')
  return {
    number = number, text = text, base = tonumber(base), attempt = attempt, need = need, user = user,
    key = queue.subjob .. ',' .. index .. ',' .. attempt, rest = string.sub(text, rest)}
end

local function peek_end(queue, side)
  while queue.first <= queue.last do
    local task = peek(queue, queue[side])
    if task then return task end
  end
end

local function place_at(queue, side, text)
  queue[side], queue.count = queue[side] + (side == 'first' and -1 or 1), queue.count + 1
  redis.call('HSET', queue.home, queue.prefix .. queue[side], text)
end

-- Adds a task at the end, but a retry that is longer than the last task at the front. A claim that
-- is short of time tries only the last task, which must therefore be the shortest.
local function push(queue, text)
  local base, attempt = string.match(text, '^(%S+) %d+ (%d+)')
  local last = attempt ~= '1' and peek_end(queue, 'last')
  place_at(queue, last and tonumber(base) > last.base and 'first' or 'last', text)
end

local function remove(queue, number)
  queue.count = queue.count - redis.call('HDEL', queue.home, queue.prefix .. number)
  trim(queue, number)
end

