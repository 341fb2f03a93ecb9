import { durationMs, timestampMs } from '@bufbuild/protobuf/wkt';
import { Code } from '../../lib/errors.ts';
import { GiB, MiB, SECOND } from '../../lib/units.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import type { ActionResult, ExecutedActionMetadata } from '../../protocol/proto/reapi.ts';
import { readResourceUsage } from '../../protocol/resource-usage.ts';
import { getLearnedSize, type LearnedColumns, ONE_SLOT } from './sizes.ts';

/*
 * An action that gives no estimate takes the size that it needed when it last ran.
 *
 * Unlike an estimate, a learned size is not part of the job's platform. The job therefore fits the same workers as it
 * would without one, and keeps its turn among the builds in its queue. The size only decides what runs beside it, and
 * sizes.ts bounds how long it waits for that.
 */

/** An action that uses less memory than this keeps the default size. */
const MIN_MEMORY = 256 * MiB;
/** These two bound what a faulty worker's report can store. */
const MAX_MEMORY = 4096 * GiB;
const MAX_CPUS = 1024;
/** A shorter action frees its CPUs too soon for them to be worth waiting for. */
const MIN_TIME_FOR_CPUS = 2 * SECOND;
/** These exit codes mean SIGKILL, which is how the kernel ends a process for memory. */
const KILLED_EXIT_CODES = [137, -9];
/** Workers report a passed limit with one of these. */
const LIMIT_CODES = [Code.FAILED_PRECONDITION, Code.RESOURCE_EXHAUSTED];

/** Returns the size for the action's next run, or undefined if this run says nothing about it. */
export function learnSize(job: LearnedColumns, result: ActionResult, code: Code): ComputeResources | undefined {
  const metadata = result.executionMetadata;
  const usage = metadata && readResourceUsage(metadata);
  if (!usage) return undefined;
  const wallMs = getExecutionMs(metadata);
  const cpus = wallMs >= MIN_TIME_FOR_CPUS ? usage.cpuTimeMs / wallMs : 0;
  const memoryBytes = usage.peakMemoryBytes;
  if (code === Code.OK && result.exitCode === 0) return roundSize({ cpus, memoryBytes });

  // A run that was cut short may not have reached its peak, so it never lowers the size. One that was killed for memory
  // needs more than it had. One that merely failed can halve the size, so that a failing test does not keep a wrong one.
  const previous = getLearnedSize(job) ?? ONE_SLOT;
  const wasKilled = LIMIT_CODES.includes(code) || (code === Code.OK && KILLED_EXIT_CODES.includes(result.exitCode));
  const kept = wasKilled || code !== Code.OK ? 1 : 0.5;
  return roundSize({
    cpus: Math.max(cpus, kept * previous.cpus),
    memoryBytes: Math.max(wasKilled ? 2 * memoryBytes : memoryBytes, kept * previous.memoryBytes),
  });
}

/** Rounds CPUs down to a whole number, unless they nearly reach the next, and memory up to 256M, 384M, 512M, 768M… */
function roundSize({ cpus, memoryBytes }: ComputeResources): ComputeResources {
  const power = 2 ** Math.ceil(Math.log2(memoryBytes));
  const rounded = memoryBytes <= 0.75 * power ? 0.75 * power : power;
  return {
    cpus: Math.min(MAX_CPUS, Math.max(ONE_SLOT.cpus, Math.floor(cpus + 0.25))),
    memoryBytes: memoryBytes < MIN_MEMORY ? 0 : Math.min(MAX_MEMORY, rounded),
  };
}

function getExecutionMs(metadata: ExecutedActionMetadata): number {
  const { virtualExecutionDuration, executionStartTimestamp: start, executionCompletedTimestamp: end } = metadata;
  if (virtualExecutionDuration) return durationMs(virtualExecutionDuration);
  return start && end ? timestampMs(end) - timestampMs(start) : 0;
}
