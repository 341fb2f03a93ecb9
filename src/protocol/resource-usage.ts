import { create, fromBinary } from '@bufbuild/protobuf';
import { type Any, anyIs, anyPack } from '@bufbuild/protobuf/wkt';
import { tryOrError } from '../lib/results.ts';
import { type ExecutedActionMetadata, PlatformSchema } from './proto/reapi.ts';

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

const PROPERTY_NAMES: Readonly<Record<keyof MeasuredUsage, string>> = {
  peakMemoryBytes: 'kiln.peak-memory-bytes',
  systemTimeMs: 'kiln.system-time-ms',
  userTimeMs: 'kiln.user-time-ms',
};

/**
 * Returns an entry for `auxiliary_metadata`. Its type is `Platform`, the protocol's own list of named values, because a
 * client that prints a result as JSON fails on a type that it does not know. BuildGrid's `bgd` is one.
 */
export function packResourceUsage(usage: MeasuredUsage): Any {
  const properties = Object.entries(PROPERTY_NAMES).map(([field, name]) => ({
    name,
    value: String(Math.round(usage[field as keyof MeasuredUsage])),
  }));
  return anyPack(PlatformSchema, create(PlatformSchema, { properties }));
}

/** Returns the usage that a worker recorded, or undefined if there is none or it is malformed. */
export function readResourceUsage(metadata: ExecutedActionMetadata): ResourceUsage | undefined {
  const entry = metadata.auxiliaryMetadata.find((any) => anyIs(any, PlatformSchema));
  // Any client may upload a result, so the entry can hold any bytes.
  const list = entry && tryOrError(() => fromBinary(PlatformSchema, entry.value));
  if (!list || list instanceof Error) return undefined;
  const read = (field: keyof MeasuredUsage): number => {
    const text = list.properties.find(({ name }) => name === PROPERTY_NAMES[field])?.value ?? '';
    return /^\d{1,20}$/.test(text) ? Number(text) : Number.NaN;
  };
  const usage = { peakMemoryBytes: read('peakMemoryBytes'), cpuTimeMs: read('userTimeMs') + read('systemTimeMs') };
  return Object.values(usage).some(Number.isNaN) ? undefined : usage;
}
