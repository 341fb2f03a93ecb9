// How long after the restart of a killed server its running action starts again.
import { setTimeout } from 'node:timers/promises';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import { judge, startKiln, storeAction } from './server.js';

const killed = await startKiln([]);
// The client keeps its operation through the crash, and takes it up again with WaitExecution.
const done = executeRemotely(killed.remote, await storeAction(killed.cas, ['/bin/sleep', '3']));
await setTimeout(1000);
killed.child.kill('SIGKILL');
await killed.exited;

const restartedAt = Date.now();
const restarted = await startKiln([], killed);
const { result } = await done;
const seconds = (timestampMs(result.executionMetadata.executionStartTimestamp) - restartedAt) / 1000;
await Promise.all([killed.stop(), restarted.stop()]);
judge(
  result.exitCode === 0 && seconds > 0 && seconds <= 10,
  `it started again after ${seconds} s, and should within 10`,
);
