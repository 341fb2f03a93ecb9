import { Code, KilnError, quote } from '../../lib/errors.ts';
import {
  formatExactDuration,
  formatExactSize,
  GiB,
  KiB,
  MiB,
  parseCount,
  parseDuration,
  parseSize,
} from '../../lib/units.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';

interface Unit {
  parse(text: string): number;
  format(value: number): string;
}

const SIZE: Unit = { parse: parseSize, format: formatExactSize };
const DURATION: Unit = { parse: parseDuration, format: formatExactDuration };
const COUNT: Unit = { parse: parseCount, format: String };

interface Limit {
  readonly unit: Unit;
  /** As a user would write it. */
  readonly initial: string;
  readonly max?: number;
  readonly bounds: string;
}

/** Every limit that can be set. Its name is its key with hyphens: `--limit batch-size=1M`. */
const LIMITS = {
  // Clients fill a batch to this, and with its framing it must fit the 4 MiB that gRPC takes by default.
  batchSize: { unit: SIZE, initial: '3M', max: 4 * MiB - 256 * KiB, bounds: 'the blobs in one batch call' },
  messageSize: { unit: SIZE, initial: '64M', max: GiB, bounds: 'one gRPC message, Command or Directory' },
  blobSize: { unit: SIZE, initial: '256T', bounds: 'one blob, which its storage may bound further' },
  treeEntries: {
    unit: COUNT,
    initial: '2000000',
    bounds: "an input tree once expanded, or all of a result's output trees",
  },
  treeDepth: { unit: COUNT, initial: '512', max: 1024, bounds: 'the levels of a tree' },
  filterSize: {
    unit: SIZE,
    initial: '4K',
    max: 8 * KiB,
    bounds: 'the filter of ListOperations, or a pattern of builds',
  },
  idleTransfer: { unit: DURATION, initial: '10m', bounds: 'a stalled stream, or the wait to resume an upload' },
  cacheRetention: { unit: DURATION, initial: '3h', bounds: 'how soon after its use a blob may go without a warning' },
  actionTimeout: { unit: DURATION, initial: '2h', bounds: "an action's timeout; also that of one which has none" },
  runTimeout: { unit: DURATION, initial: '8h', bounds: "a run's timeout; also that of one which has none" },
  queueTimeout: { unit: DURATION, initial: '1h', bounds: "an action's wait for a worker" },
  queueLength: { unit: COUNT, initial: '100000', bounds: 'the actions that wait' },
  attempts: { unit: COUNT, initial: '5', bounds: 'the tries of an action whose workers fail' },
  sessionTimeout: { unit: DURATION, initial: '1m', bounds: "a worker's silence" },
  leaseGrace: { unit: DURATION, initial: '15m', bounds: "a worker's time for transfers, beyond the action's timeout" },
  operationRetention: { unit: DURATION, initial: '1d', bounds: 'how long a finished operation is kept' },
  keptOperations: { unit: COUNT, initial: '200000', bounds: 'the finished actions that are kept' },
  keptResults: { unit: SIZE, initial: '512M', bounds: 'the results that finished operations hold' },
  concurrentCalls: { unit: COUNT, initial: '20000', bounds: "clients' calls in progress; workers have as many again" },
  bufferedBytes: { unit: SIZE, initial: '1G', bounds: 'the memory that those calls hold' },
  spooledBytes: { unit: SIZE, initial: '16G', bounds: 'the disk space of transfers whose digest is not yet known' },
  logSize: { unit: SIZE, initial: '64M', max: 512 * MiB, bounds: "one log stream, or a build's console log" },
  keptLogs: { unit: SIZE, initial: '256M', bounds: 'all log streams' },
  logRetention: { unit: DURATION, initial: '1h', bounds: 'how long a finished log stream is kept' },
  fetches: { unit: COUNT, initial: '64', bounds: "an instance's downloads of assets at once" },
  fetchTimeout: { unit: DURATION, initial: '15m', bounds: 'one download of an asset' },
  buildEventSize: { unit: SIZE, initial: '256M', max: 512 * MiB, bounds: 'one build event' },
  buildRetention: { unit: DURATION, initial: '30d', bounds: 'how long a build is kept' },
  keptBuilds: { unit: SIZE, initial: '4G', bounds: 'the events, logs and requests of all builds' },
  buildRequests: {
    unit: COUNT,
    initial: '1000000',
    max: 4_000_000,
    bounds: 'the cache requests that are kept of one build',
  },
  requestBuffer: { unit: SIZE, initial: '64M', bounds: 'the cache requests that wait to be stored' },
  drain: { unit: DURATION, initial: '30s', bounds: 'the wait for running actions, and then for calls, at a stop' },
} satisfies Record<string, Limit>;

/** Sizes are in bytes and durations in milliseconds. */
export type Limits = { readonly [Key in keyof typeof LIMITS]: number };

export const LIMIT_KEYS = Object.keys(LIMITS) as (keyof Limits)[];

export const DEFAULT_LIMITS = Object.fromEntries(
  LIMIT_KEYS.map((key) => [key, LIMITS[key].unit.parse(LIMITS[key].initial)]),
) as Limits;

/** Reads `NAME=VALUE`, for one of `keys`. */
export function parseLimit(text: string, keys: readonly (keyof Limits)[] = LIMIT_KEYS): Partial<Limits> {
  const [name = '', valueText = ''] = text.split(/=(.*)/s);
  const key = keys.find((candidate) => toKebabCase(candidate) === name);
  if (!key) throw createLimitError(`${quote(name)} is not one of the limits ${keys.map(toKebabCase).join(', ')}`);
  const { unit, max = Number.POSITIVE_INFINITY }: Limit = LIMITS[key];
  const value = unit.parse(valueText);
  if (value === 0) throw createLimitError(`${name} must be more than 0`);
  if (value > max) throw createLimitError(`${name} can be at most ${unit.format(max)}`);
  return { [key]: value };
}

export function formatLimit(key: keyof Limits, value: number): string {
  return LIMITS[key].unit.format(value);
}

/** `base`, with each limit taken from the last of `layers` that sets it. */
export function mergeLimits(
  base: Limits,
  ...layers: ({ readonly [Key in keyof Limits]?: number } | undefined)[]
): Limits {
  const choose = (key: keyof Limits): number => layers.reduce((value, layer) => layer?.[key] ?? value, base[key]);
  return Object.fromEntries(LIMIT_KEYS.map((key) => [key, choose(key)])) as Limits;
}

/** The name, the default and the purpose of each of `keys`. */
export function describeLimits(keys: readonly (keyof Limits)[] = LIMIT_KEYS): [string, string, string][] {
  return keys.map((key) => [toKebabCase(key), LIMITS[key].initial, LIMITS[key].bounds]);
}

function createLimitError(problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
