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
  /** The default, as a user would write it. */
  readonly defaultText: string;
  /** The highest value that a user may set. */
  readonly max?: number;
  /** The text that `--help` shows. */
  readonly description: string;
}

function defineLimit(unit: Unit, defaultText: string, description: string, max?: number): Limit {
  return { unit, defaultText, description, max };
}

/** Every limit that users can set. Its name is its key in kebab case, as in `--limit batch-size=1M`. */
const LIMITS = {
  // Clients fill a batch up to this size, and with its framing it must fit gRPC's default message limit of 4 MiB.
  batchSize: defineLimit(SIZE, '3M', 'the total size of the blobs in one batch call', 4 * MiB - 256 * KiB),
  messageSize: defineLimit(SIZE, '64M', 'the size of one gRPC message, Command or Directory', GiB),
  blobSize: defineLimit(SIZE, '256T', 'the size of one blob; its storage may have a lower limit'),
  treeEntries: defineLimit(COUNT, '2000000', "the entries in an expanded input tree, or in a result's output trees"),
  treeDepth: defineLimit(COUNT, '512', 'the depth of a directory tree', 1024),
  outputSize: defineLimit(SIZE, '256T', "the total size of an action's outputs; a built-in worker may allow less"),
  failedOutputSize: defineLimit(SIZE, '256M', 'the total size of the outputs that are kept of an action that failed'),
  filterSize: defineLimit(SIZE, '4K', 'the size of a ListOperations filter or a build ID pattern', 8 * KiB),
  idleTransfer: defineLimit(DURATION, '10m', 'how long a stream may stall, or a broken upload wait to be resumed'),
  cacheRetention: defineLimit(DURATION, '3h', 'evicting a blob that was used this recently logs a warning'),
  actionTimeout: defineLimit(DURATION, '2h', 'the longest timeout for an action, and its default timeout'),
  terminationGrace: defineLimit(DURATION, '5s', 'the time from SIGTERM to SIGKILL for an action that timed out'),
  runTimeout: defineLimit(DURATION, '8h', 'the longest timeout for a CI run, and its default timeout'),
  queueTimeout: defineLimit(DURATION, '1h', 'how long an action may wait for a worker'),
  noWorkerTimeout: defineLimit(DURATION, '30s', "how long a build tool's action waits if a fixed fleet cannot run it"),
  queueLength: defineLimit(COUNT, '100000', 'the number of queued actions'),
  attempts: defineLimit(COUNT, '5', 'how many times an action is tried when its workers fail'),
  sessionTimeout: defineLimit(DURATION, '1m', 'how long a worker may be silent before its session expires'),
  leaseGrace: defineLimit(DURATION, '15m', "the time that a worker gets for transfers, on top of the action's timeout"),
  reconnectGrace: defineLimit(DURATION, '1m', "how long a build tool's actions go on after its connection is lost"),
  operationRetention: defineLimit(DURATION, '1d', 'how long a finished operation is kept'),
  keptOperations: defineLimit(COUNT, '200000', 'the number of finished actions that are kept, with their operations'),
  keptResults: defineLimit(SIZE, '512M', 'the total size of the results that finished operations hold'),
  concurrentCalls: defineLimit(COUNT, '20000', 'the number of client calls in progress; workers get as many again'),
  waitingCalls: defineLimit(
    COUNT,
    '50000',
    'the number of calls that wait, such as Execute; log and event streams get as many again',
  ),
  monitoringCalls: defineLimit(COUNT, '1000', 'the number of requests for metrics; health watches get as many again'),
  signInCalls: defineLimit(COUNT, '1000', 'the number of requests to sign in or out that are in progress'),
  signInLifetime: defineLimit(DURATION, '14d', 'how long the session of a browser or of `kiln login` lasts'),
  accessTokenLifetime: defineLimit(DURATION, '15m', 'how long a token from the credential helper is valid'),
  signInSessions: defineLimit(COUNT, '200', 'the number of sessions that one user or API key may have'),
  bufferedBytes: defineLimit(SIZE, '1G', 'the memory that the calls of one traffic class may hold'),
  spooledBytes: defineLimit(SIZE, '16G', 'the disk space for transfers whose digest is not yet known'),
  logSize: defineLimit(SIZE, '64M', "the size of one log stream, or of a build's console log", 512 * MiB),
  keptLogs: defineLimit(SIZE, '256M', 'the total size of all log streams'),
  logRetention: defineLimit(DURATION, '1h', 'how long a finished log stream is kept'),
  fetches: defineLimit(COUNT, '64', 'the number of concurrent asset downloads in one instance'),
  fetchTimeout: defineLimit(DURATION, '15m', 'how long one asset download may take'),
  buildEventSize: defineLimit(SIZE, '256M', 'the size of one build event', 512 * MiB),
  executionLogSize: defineLimit(SIZE, '2G', "the size of a build's execution log, once it is decompressed"),
  profileSize: defineLimit(SIZE, '1G', "the size of a build's profile, once it is decompressed", 16 * GiB),
  testReportSize: defineLimit(SIZE, '64M', 'the size of one test.xml whose cases are read', 256 * MiB),
  buildRetention: defineLimit(DURATION, '30d', 'how long a build is kept'),
  keptBuilds: defineLimit(SIZE, '4G', "the total size of all builds' events, logs and cache requests"),
  trendRetention: defineLimit(DURATION, '400d', 'how long the figures of trends are kept'),
  trendNames: defineLimit(COUNT, '1000', 'the branches, users or repositories that trends tell apart in a day', 10_000),
  buildRequests: defineLimit(COUNT, '1000000', 'the number of cache requests recorded for one build', 4_000_000),
  requestBuffer: defineLimit(SIZE, '64M', 'the memory for recorded cache requests that are waiting to be stored'),
  analysisMemory: defineLimit(SIZE, '1G', 'the JavaScript heap of the thread that explains and compacts builds'),
  readerLogSize: defineLimit(
    SIZE,
    '64M',
    'the size of a profile, log or other file of build events that a caller with the role read uploads',
  ),
  readerLogBytes: defineLimit(SIZE, '1G', 'the total size of those files that one such caller uploads in a day'),
  auditLogRetention: defineLimit(DURATION, '400d', 'how long an entry of the audit log is kept'),
  auditLogEntries: defineLimit(
    COUNT,
    '100000',
    "admins' entries in the audit log; users' and refusals get as many again",
  ),
  scopeBytes: defineLimit(SIZE, '4G', 'the total size of what one cache scope stores in a day'),
  loadedPurges: defineLimit(COUNT, '100000', 'the purge rules held in memory; the database is asked about the rest'),
  drain: defineLimit(DURATION, '30s', 'how long a stopping server waits for running actions, and then for calls'),
  drainDelay: defineLimit(DURATION, '0s', 'how long a stopping server still takes new calls after it turns unready'),
};

/** The value of every limit. Sizes are in bytes, and durations in milliseconds. */
export type Limits = { readonly [Key in keyof typeof LIMITS]: number };

export const LIMIT_KEYS = Object.keys(LIMITS) as (keyof Limits)[];

export const DEFAULT_LIMITS = Object.fromEntries(
  LIMIT_KEYS.map((key) => [key, LIMITS[key].unit.parse(LIMITS[key].defaultText)]),
) as Limits;

/** Parses `NAME=VALUE`. Throws INVALID_ARGUMENT if the name is not one of `keys`, or the value is out of range. */
export function parseLimit(text: string, keys: readonly (keyof Limits)[] = LIMIT_KEYS): Partial<Limits> {
  const [name = '', valueText = ''] = text.split(/=(.*)/s);
  const key = keys.find((candidate) => toKebabCase(candidate) === name);
  if (!key) throw createLimitError(`${quote(name)} is not one of the limits ${keys.map(toKebabCase).join(', ')}`);
  const { unit, max = Number.POSITIVE_INFINITY } = LIMITS[key];
  const value = unit.parse(valueText);
  // Only a limit that is off by default can be turned off.
  if (value === 0 && DEFAULT_LIMITS[key] !== 0) throw createLimitError(`${name} must be more than 0`);
  if (value > max) throw createLimitError(`${name} can be at most ${unit.format(max)}`);
  return { [key]: value };
}

export function formatLimit(key: keyof Limits, value: number): string {
  return LIMITS[key].unit.format(value);
}

/** Takes each limit from the last of `layers` that sets it, or from `base` if none does. */
export function mergeLimits(
  base: Limits,
  ...layers: ({ readonly [Key in keyof Limits]?: number } | undefined)[]
): Limits {
  const choose = (key: keyof Limits): number => layers.reduce((value, layer) => layer?.[key] ?? value, base[key]);
  return Object.fromEntries(LIMIT_KEYS.map((key) => [key, choose(key)])) as Limits;
}

/** Returns a table row for each limit: its name, its default and its description. */
export function describeLimits(keys: readonly (keyof Limits)[] = LIMIT_KEYS): [string, string, string][] {
  return keys.map((key) => [toKebabCase(key), LIMITS[key].defaultText, LIMITS[key].description]);
}

function createLimitError(problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
