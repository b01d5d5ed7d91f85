-- Notes the latest report that is in SQL.
if get('epoch') == ARGV[1] then set('recorded', ARGV[2]) end
