// Preloaded into a process, this kills it just after its Nth change to a file, where N is KILL_AT_STEP.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

let stepsLeft = Number(process.env.KILL_AT_STEP);

function step(result) {
  if (--stepsLeft === 0) process.kill(process.pid, 'SIGKILL');
  return result;
}

for (const name of ['appendFile', 'rename', 'rm', 'truncate']) {
  const original = fs.promises[name];
  fs.promises[name] = (...args) => original(...args).then(step);
}
const { renameSync } = fs;
fs.renameSync = (...args) => step(renameSync(...args));
syncBuiltinESMExports();
