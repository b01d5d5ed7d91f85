-- Ends every script, and runs the script's body as `main`. Redis undoes nothing when a script
-- fails, and a repeated claim would take the half-done one for complete. So a failure deletes the
-- cluster's state, which makes the coordinator begin a new epoch.
local ran, answer = pcall(main)
if ran then return answer end
redis.call('UNLINK', state)
error(answer, 0)
