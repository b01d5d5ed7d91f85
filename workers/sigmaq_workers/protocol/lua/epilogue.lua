-- Goes behind every script, which is its `main`. Redis undoes nothing when a script fails, and half
-- of a claim would pass for the whole when it is asked again. So the state goes, and an epoch begins.
local ran, answer = pcall(main)
if ran then return answer end
redis.call('UNLINK', state)
error(answer, 0)
