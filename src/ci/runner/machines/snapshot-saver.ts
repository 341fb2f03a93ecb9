import { LRUCache } from 'lru-cache';
import { sleep } from '../../../lib/async/notifier.ts';
import { systemClock } from '../../../lib/clock.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { Runners } from '../../../protocol/proto/runs.ts';
import type { SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import type { LocalSnapshotIndex, SnapshotRef } from '../../snapshots/local-snapshots.ts';
import { listManifestDigests, storeSnapshotManifest } from '../../snapshots/manifest.ts';
import { PendingReleases } from '../pending-releases.ts';
import type { WorkspaceRequest } from '../workspace.ts';
import { LIST_SERVERS_SCRIPT, SHRINK_HEAPS_SCRIPT } from './bazel-servers.ts';
import type { HeldMachine } from './held-machine.ts';
import type { Handover } from './live-machines.ts';
import type { Machine, MachineCapture } from './machine.ts';

/** A snapshot that this runner is saving, or has lately saved. */
export interface SnapshotSave extends Pick<SnapshotRef, 'id' | 'branch'> {
  readonly key: string;
  readonly scope: string;
  /** Resolves with the snapshot once the server has it, or with undefined if it is not saved after all. */
  readonly saved: Promise<SnapshotRef | undefined>;
}

export interface SaverOptions {
  readonly index: LocalSnapshotIndex;
  readonly openStore: (request: WorkspaceRequest) => SnapshotChunkStore;
  /** The most saves in progress. Each holds a machine and a copy of its memory. */
  readonly maxPending: number;
  /** Whether machines are kept live. If not, no run can arrive that a save should make way for. */
  readonly keepsLive: () => boolean;
  /** Aborts when the runner stops. */
  readonly stopping: AbortSignal;
  readonly log: Logger;
}

/** How long a machine with a Bazel server rests before it is saved, in case the next run follows at once. */
const REST_MS = 2 * SECOND;
/** Runs that follow each other at once may leave out saves, until their branch's snapshot is this old. */
const MAX_UNSAVED_MS = 5 * MINUTE;
/** After a collection, the JVM returns pages to the OS in the background. */
const HEAP_RELEASE_MS = 500;
const MAX_RECENT_SAVES = 256;

/**
 * Saves machines as snapshots, in two parts. The capture needs the machine to itself, and is brief. The upload goes on
 * in the background, even while the machine serves the next run.
 */
export class SnapshotSaver implements AsyncDisposable {
  readonly #options: SaverOptions;
  /** The saves in progress, oldest first. */
  readonly #pending = new Set<SnapshotSave>();
  readonly #recent = new LRUCache<string, SnapshotSave>({ max: MAX_RECENT_SAVES });
  readonly #uploads: PendingReleases;

  constructor(options: SaverOptions) {
    this.#options = options;
    this.#uploads = new PendingReleases(options.log);
  }

  get isFull(): boolean {
    return this.#pending.size >= this.#options.maxPending;
  }

  /** Lists the saves in progress for a workspace key, newest first. */
  listPending(key: string): SnapshotSave[] {
    return [...this.#pending].filter((save) => save.key === key).reverse();
  }

  findRecent(id: string, scope: string): SnapshotSave | undefined {
    const save = this.#recent.get(id);
    return save?.scope === scope ? save : undefined;
  }

  /** Starts to save the machine of a run that has ended. Resolves when the machine is paused, and free for another. */
  async save(held: HeldMachine, request: WorkspaceRequest, handover: Handover): Promise<void> {
    const { invocationId: id, key, scope } = request.assignment;
    const capturing = this.#capture(held, request, handover);
    const uploading = this.#upload(held.hold(), request, capturing);
    const saved = uploading.catch(() => undefined).finally(() => this.#pending.delete(save));
    const save: SnapshotSave = { id, branch: request.spec.branch, key, scope, saved };
    this.#pending.add(save);
    this.#recent.set(id, save);
    held.uploads = saved;
    this.#uploads.add(uploading.finally(() => saved.then(() => held[Symbol.asyncDispose]())));
    await capturing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#uploads[Symbol.asyncDispose]();
  }

  /** Pauses and captures the machine. Returns undefined if the next run's save is to stand in for this one. */
  async #capture(
    held: HeldMachine,
    { settings }: WorkspaceRequest,
    { wanted, isSuperseded }: Handover,
  ): Promise<MachineCapture | undefined> {
    const { machine } = held;
    const { keepsLive, stopping } = this.#options;
    // Without a Bazel server there is little memory, so the save is too quick to be worth putting off.
    const hasBazel = await printsAnything(machine, LIST_SERVERS_SCRIPT);
    await machine.pause();
    if (hasBazel && keepsLive()) await sleep(systemClock, REST_MS, AbortSignal.any([wanted, stopping]));
    if (hasBazel && !wanted.aborted) {
      // Bazel's server first collects its garbage, which would otherwise be uploaded as part of its memory.
      await machine.unpause();
      if (await printsAnything(machine, SHRINK_HEAPS_SCRIPT)) await sleep(systemClock, HEAP_RELEASE_MS, wanted);
      await machine.pause();
    }
    const mayLeaveOut = hasBazel && settings.savePolicy !== 'always' && Date.now() - held.capturedAt < MAX_UNSAVED_MS;
    if (mayLeaveOut && isSuperseded()) return undefined;
    held.capturedAt = Date.now();
    return machine.capture();
  }

  /** Uploads a capture after the machine's earlier ones, and then registers the snapshot with the server. */
  async #upload(
    { machine, host, uploads: earlierUploads }: HeldMachine,
    request: WorkspaceRequest,
    capturing: Promise<MachineCapture | undefined>,
  ): Promise<SnapshotRef | undefined> {
    // `save` reports a failure of the capture.
    await using capture = await capturing.catch(() => undefined);
    await earlierUploads;
    if (!capture) return undefined;
    machine.failed.throwIfAborted();
    const { index, openStore, log } = this.#options;
    const { assignment, spec, remote } = request;
    const { invocationId: id, credential, key } = assignment;
    const store = openStore(request);
    const manifest = { ...(await capture.store(store)), host };
    const digest = await storeSnapshotManifest(store, manifest);
    const snapshot = { id, branch: spec.branch, manifest: formatDigest(digest), savedAt: Date.now() };
    index.prune();
    index.remember(key, snapshot);
    const sizes = {
      bytes: listManifestDigests(manifest).reduce((sum, { size }) => sum + size, 0),
      uploadedBytes: store.uploadedBytes,
    };
    await remote.call(Runners.method.addSnapshot, { instanceName: spec.instanceName, snapshot, credential, ...sizes });
    log.info({ snapshot: id, branch: spec.branch, ...sizes }, 'saved a snapshot');
    return snapshot;
  }
}

async function printsAnything(machine: Machine, script: string): Promise<boolean> {
  let hasPrinted = false;
  const onOutput = (stream: string): void => {
    hasPrinted ||= stream === 'stdout';
  };
  await machine.exec({ script, onOutput, signal: AbortSignal.timeout(2 * MINUTE) });
  return hasPrinted;
}
