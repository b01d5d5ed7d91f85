-- Keeps copies of a worker's prefetched tasks (its `stock`), in one batch for each claim, so that
-- tasks which it gives back can be queued again without the coordinator. `stocks:ID` has each
-- batch's ticket and size, newest first.

local function batches_of(worker)
  return string.gmatch(get('stocks:' .. worker) or '', '(%d+),(%d+)')
end

local function batch_field(worker, ticket) return 'stock:' .. worker .. ':' .. ticket end

local function copy_of(queue, task)
  return (queue.home == pool and 'pool ' or 'own ') .. task.key .. ' ' .. task.text
end

-- Puts returned tasks back at the front of their queues, unless their subjob is cancelled
-- (`doomed`). Returns the keys of the tasks that the worker really held.
local function take_back(worker, keys)
  local wanted, doomed, found, opened = {}, {}, {}, {}
  for key in string.gmatch(keys, '%[([%d,]+)%]') do wanted[key] = true end
  for _, subjob in ipairs(cjson.decode(get('doomed'))) do doomed[subjob] = true end
  for ticket in batches_of(worker) do
    local copies = {}
    for copy in string.gmatch(get(batch_field(worker, ticket)), '[^\n]+') do copies[#copies + 1] = copy end
    for place = #copies, 1, -1 do
      local home, key, text = string.match(copies[place], '^(%a+) (%S+) (.*)')
      local subjob = tonumber(string.match(key, '^%d+'))
      if wanted[key] then
        wanted[key], found[#found + 1] = nil, '[' .. key .. ']'
        table.remove(copies, place)
        if not doomed[subjob] then
          opened[subjob] = opened[subjob] or open_queue(home == 'pool' and pool or state, subjob)
          place_at(opened[subjob], 'first', text)
        end
      end
    end
    set(batch_field(worker, ticket), table.concat(copies, '\n')) -- so that none comes back twice
  end
  for _, queue in pairs(opened) do save_queue(queue) end
  for lane = 0, math.max(#cjson.decode(get('caps')), #cjson.decode(get('shares'))) - 1 do
    unset('cursor:' .. lane)
  end
  unset('resume:' .. worker)
  return table.concat(found, ',')
end

-- Stores the new batch, and deletes those that are used up. A worker starts its oldest prefetched
-- tasks first, so the `count` that it still holds are in the newest batches.
local function keep_stock(worker, count, ticket, copies)
  local kept = {}
  if #copies > 0 then
    set(batch_field(worker, ticket), table.concat(copies, '\n'))
    kept[1] = ticket .. ',' .. #copies
  end
  for earlier, size in batches_of(worker) do
    if count > 0 then kept[#kept + 1] = earlier .. ',' .. size else unset(batch_field(worker, earlier)) end
    count = count - size
  end
  if #kept > 0 then set('stocks:' .. worker, table.concat(kept, ' ')) else unset('stocks:' .. worker) end
end

