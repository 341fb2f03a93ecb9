// Measures the time from the restart of a killed server until the action that it was running starts again.
import { setTimeout } from 'node:timers/promises';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import { storeAction } from './actions.ts';
import { printVerdict } from './report.ts';
import { startKiln } from './server.ts';

const killed = await startKiln([]);
// The client keeps the operation's name through the crash, and resumes it with WaitExecution.
const done = executeRemotely(killed.remote, await storeAction(killed, ['/bin/sleep', '3']));
await setTimeout(1000);
killed.child.kill('SIGKILL');
await killed.exited;

const restartedAt = Date.now();
const restarted = await startKiln([], killed);
const { result } = await done;
const startedAt = result?.executionMetadata?.executionStartTimestamp;
if (!startedAt) throw new Error('the action did not run after the restart');
const seconds = (timestampMs(startedAt) - restartedAt) / 1000;
await Promise.all([killed.stop(), restarted.stop()]);
printVerdict(
  result.exitCode === 0 && seconds > 0 && seconds <= 10,
  `it started again after ${seconds} s, and should within 10`,
);
