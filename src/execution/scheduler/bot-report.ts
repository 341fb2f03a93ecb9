import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { KiB } from '../../lib/units.ts';
import {
  CAPACITY_CONFIG,
  getWorkerConfig,
  LONG_POLL_CONFIG,
  MAX_CAPACITY,
  MEMORY_CONFIG,
} from '../../protocol/bots-extensions.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { type BotSession, BotStatus, LeaseState, type Worker } from '../../protocol/proto/bots.ts';
import { ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { encodeProperties } from './matching.ts';
import { isSizeProperty, toSizeProperties } from './sizes.ts';
import type { BotSessionRow } from './tables.ts';

/** What a bot (a worker) says about itself in one call, checked and reduced to what the job store needs. */
export interface BotReport {
  readonly botId: string;
  readonly isAcceptingWork: boolean;
  readonly isTerminating: boolean;
  /** This is absent if the call does not describe the worker. */
  readonly worker: WorkerColumns | undefined;
  readonly leases: readonly LeaseReport[];
}

export type WorkerColumns = Pick<BotSessionRow, 'properties' | 'capacity' | 'holds'>;

/** A lease is a bot's attempt at one job, and has that job's id. */
export interface LeaseReport {
  readonly id: string;
  readonly state: LeaseState;
  /** Whether the bot killed the action in order to stop. */
  readonly isHandedBack: boolean;
  /** The encoded `ExecutedActionMetadata` that the bot sent for a running lease. */
  readonly progress: Uint8Array | undefined;
}

const MAX_PROPERTIES_LENGTH = 64 * KiB;

/** `getProgress` returns the partial execution metadata that came with the call for a lease, if any. */
export function parseBotReport(
  { botId, status, worker, leases }: BotSession,
  getProgress: (leaseId: string) => Uint8Array | undefined = () => undefined,
): BotReport {
  // An update lists ended leases as well as running ones, so it may list more than the bot's capacity.
  if (leases.length > 2 * MAX_CAPACITY) {
    throw invalidArgument(
      'bot_session.leases',
      `an update can list at most ${2 * MAX_CAPACITY} leases; this limit is fixed`,
    );
  }
  if (leases.some(({ id }) => id.includes('\0'))) {
    throw invalidArgument('bot_session.leases', 'a lease id contains a NUL character');
  }
  const isTerminating = status === BotStatus.BOT_TERMINATING || status === BotStatus.HOST_REBOOTING;
  return {
    botId,
    isAcceptingWork: status === BotStatus.OK,
    isTerminating,
    worker: worker && parseWorker(worker),
    leases: leases.map(({ id, state, status }) => ({
      id,
      state,
      isHandedBack: isTerminating && status?.code === Code.UNAVAILABLE,
      progress: state === LeaseState.ACTIVE ? parseProgress(getProgress(id)) : undefined,
    })),
  };
}

/** Whether the bot is running the lease's action or is about to start it. */
export function isLeaseLive({ state }: Pick<LeaseReport, 'state'>): boolean {
  return state !== LeaseState.COMPLETED && state !== LeaseState.CANCELLED;
}

/** Partial execution metadata is only informational, so it is ignored if it is malformed. */
function parseProgress(encoded: Uint8Array | undefined): Uint8Array | undefined {
  const metadata = encoded && tryOrError(() => fromBinary(ExecutedActionMetadataSchema, encoded));
  return !metadata || metadata instanceof KilnError ? undefined : toBinary(ExecutedActionMetadataSchema, metadata);
}

/**
 * Reads a worker's properties, its number of slots (`capacity`) and whether it long-polls even while it runs actions
 * (`holds`). As in BuildGrid, only the first device's properties are used.
 */
function parseWorker(worker: Worker): WorkerColumns {
  const capacity = getWorkerConfig(worker, CAPACITY_CONFIG) ?? '1';
  if (!/^\d+$/.test(capacity) || Number(capacity) > MAX_CAPACITY) {
    throw invalidArgument(
      'bot_session.worker.configs',
      `capacity must be a whole number from 0 to ${MAX_CAPACITY}, but is ${quote(capacity)}`,
    );
  }
  const memory = getWorkerConfig(worker, MEMORY_CONFIG);
  if (memory !== undefined && !/^[1-9]\d{0,15}$/.test(memory)) {
    throw invalidArgument(
      'bot_session.worker.configs',
      `${MEMORY_CONFIG} must be a positive number of bytes, but is ${quote(memory)}`,
    );
  }
  const offered = worker.devices[0]?.properties.map(({ key, value }): PlatformProperty => [key, value]) ?? [];
  // A worker's size is stored as two extra properties. They come from its configs, and it may not offer them directly.
  const properties = encodeProperties([
    ...offered.filter((property) => !isSizeProperty(property)),
    ...(memory ? toSizeProperties({ cpus: Number(capacity), memoryBytes: Number(memory) }) : []),
  ]);
  if (properties.length > MAX_PROPERTIES_LENGTH) {
    throw invalidArgument(
      'bot_session.worker.devices',
      `the properties exceed the fixed limit of ${MAX_PROPERTIES_LENGTH} bytes; offer fewer or shorter ones`,
    );
  }
  return { properties, capacity: Number(capacity), holds: getWorkerConfig(worker, LONG_POLL_CONFIG) ? 1 : 0 };
}
