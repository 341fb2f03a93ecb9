import { create, fromBinary } from '@bufbuild/protobuf';
import { type Any, anyIs, anyPack, durationFromMs, durationMs } from '@bufbuild/protobuf/wkt';
import type { ExecutedActionMetadata } from './proto/reapi.ts';
import { POSIXResourceUsageSchema } from './proto/resource-usage.ts';

/** What an action used. A value is 0 if its worker could not measure it. */
export interface ResourceUsage {
  /** The most memory that the action's processes held at once, without the page cache. */
  readonly peakMemoryBytes: number;
  /** User and system time together. */
  readonly cpuTimeMs: number;
}

/** What an action used, as a worker measures it. */
export interface MeasuredUsage {
  readonly peakMemoryBytes: number;
  readonly userTimeMs: number;
  readonly systemTimeMs: number;
}

/** Returns an entry for `auxiliary_metadata`. It is Buildbarn's message, which other tools can already show. */
export function packResourceUsage({ peakMemoryBytes, userTimeMs, systemTimeMs }: MeasuredUsage): Any {
  const usage = create(POSIXResourceUsageSchema, {
    userTime: durationFromMs(Math.round(userTimeMs)),
    systemTime: durationFromMs(Math.round(systemTimeMs)),
    maximumResidentSetSize: BigInt(Math.round(peakMemoryBytes)),
  });
  return anyPack(POSIXResourceUsageSchema, usage);
}

/** Returns the usage that a worker recorded, or undefined if there is none or it is malformed. */
export function readResourceUsage(metadata: ExecutedActionMetadata): ResourceUsage | undefined {
  const entry = metadata.auxiliaryMetadata.find((any) => anyIs(any, POSIXResourceUsageSchema));
  if (!entry) return undefined;
  try {
    const { userTime, systemTime, maximumResidentSetSize } = fromBinary(POSIXResourceUsageSchema, entry.value);
    const cpuTimeMs = (userTime ? durationMs(userTime) : 0) + (systemTime ? durationMs(systemTime) : 0);
    const peakMemoryBytes = Number(maximumResidentSetSize);
    return cpuTimeMs < 0 || peakMemoryBytes < 0 ? undefined : { peakMemoryBytes, cpuTimeMs };
  } catch {
    // Any client may upload a result, so the entry can hold any bytes.
    return undefined;
  }
}
