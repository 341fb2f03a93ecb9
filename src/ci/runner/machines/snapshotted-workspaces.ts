import { hash } from 'node:crypto';
import { join } from 'node:path';
import { raceAbort } from '../../../lib/async/on-abort.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatDuration, MINUTE } from '../../../lib/units.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { type LocalChunkCache, SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { LocalSnapshotIndex, type SnapshotRef } from '../../snapshots/local-snapshots.ts';
import { loadSnapshotManifest } from '../../snapshots/manifest.ts';
import { chooseSnapshot, getBranchLookupOrder, getRunBranches, shouldSaveSnapshot } from '../../snapshots/policy.ts';
import type { RunWorkspace, WorkspaceEnding, WorkspaceProvider, WorkspaceRequest } from '../workspace.ts';
import { HeldMachine } from './held-machine.ts';
import { type LiveLimits, LiveMachines } from './live-machines.ts';
import type { Machine, MachineDriver, MachineTemplate } from './machine.ts';
import { type SnapshotSave, SnapshotSaver } from './snapshot-saver.ts';

export interface SnapshottedOptions {
  /** The runner's work directory. */
  readonly directory: string;
  readonly chunks: LocalChunkCache;
  /** The number of runs that the runner executes at once. */
  readonly slots: number;
  readonly live: LiveLimits;
  readonly log: Logger;
}

/** A run's machine, and where its state came from. */
interface OpenedMachine {
  readonly held: HeldMachine;
  /** The snapshot. It has no manifest if the machine is live and the snapshot was still being saved. */
  readonly snapshot?: SnapshotRef;
  readonly isLive?: boolean;
}

/** The longest that a run waits for a save, which it does only if it names that snapshot or has no other. */
const MAX_SAVE_WAIT_MS = MINUTE;

/**
 * Provides the machines (containers or virtual machines) in which CI runs execute. After a run, its machine's disk and
 * memory may be saved to the CAS as a snapshot, which a later run on any runner can resume. The machine also stays on
 * this runner, paused, and a run that chooses its snapshot gets it as it is.
 */
export class SnapshottedWorkspaces implements WorkspaceProvider {
  readonly description: string;
  readonly properties: MachineDriver['properties'];
  readonly snapshotKind: string | undefined;
  readonly #driver: MachineDriver;
  readonly #options: SnapshottedOptions;
  readonly #index: LocalSnapshotIndex;
  readonly #live: LiveMachines;
  readonly #saver: SnapshotSaver;
  readonly #stopping = new AbortController();

  constructor(driver: MachineDriver, options: SnapshottedOptions) {
    const { directory, chunks, slots, live, log } = options;
    this.description = driver.description;
    this.properties = driver.properties;
    this.snapshotKind = driver.snapshotKind;
    this.#driver = driver;
    this.#options = options;
    const indexName = driver.snapshotKind ? `${driver.snapshotKind}-snapshots` : 'snapshots';
    this.#index = new LocalSnapshotIndex(join(directory, indexName), chunks);
    this.#live = new LiveMachines(live, log);
    this.#saver = new SnapshotSaver({
      index: this.#index,
      openStore: (request) => this.#openStore(request),
      maxPending: 2 * slots + 2,
      keepsLive: () => this.#live.isEnabled,
      stopping: this.#stopping.signal,
      log,
    });
  }

  async open(request: WorkspaceRequest): Promise<RunWorkspace> {
    const opened = await this.#openMachine(request);
    const { held, snapshot, isLive } = opened;
    const { machine } = held;
    return {
      home: machine.home,
      mirror: machine.mirror,
      server: machine.server,
      tickets: machine.tickets,
      isWarm: snapshot !== undefined,
      resumed: snapshot,
      isLive,
      get failure() {
        return machine.failed.reason;
      },
      exec: (command) => machine.exec(command),
      release: (ending) => this.#release(request, opened, ending),
    };
  }

  /** Finishes the saves in progress, and removes the live machines. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#stopping.abort();
    await this.#live[Symbol.asyncDispose]();
    await this.#saver[Symbol.asyncDispose]();
  }

  /** Takes a live machine, or else restores a snapshot, or else boots. The run's log says which. */
  async #openMachine(request: WorkspaceRequest): Promise<OpenedMachine> {
    await using teardown = new Teardown();
    teardown.use(request.holdMirror());
    const template = teardown.use(await this.#driver.prepare(request));
    const hold = (machine: Machine): HeldMachine =>
      new HeldMachine(teardown.use(machine), template.host, teardown.move());
    if (request.cold) request.printLine('starting cold');
    const live = request.cold ? undefined : await this.#takeLive(request, template);
    if (live) return live;
    const resumed = request.cold ? undefined : await this.#resume(request, template);
    const held = hold(resumed?.machine ?? (await template.boot(this.#openStore(request))));
    if (resumed?.snapshot.branch === request.spec.branch) held.capturedAt = resumed.snapshot.savedAt;
    return { held, snapshot: resumed?.snapshot };
  }

  async #takeLive(request: WorkspaceRequest, { host }: MachineTemplate): Promise<OpenedMachine | undefined> {
    const { assignment, spec, settings, signal, printLine } = request;
    const { key } = assignment;
    // A run that names a snapshot is inspecting it, and leaves the live machine to the branch's next run.
    const snapshot = settings.fromSnapshot ? undefined : this.#chooseSnapshot(request, this.#saver.listPending(key));
    if (!snapshot) return undefined;
    const startedAt = performance.now();
    const isOwnBranch = snapshot.branch === spec.branch;
    const supersedes = isOwnBranch && shouldSaveSnapshot(getRunBranches(spec), snapshot, settings);
    const configuration = describeConfiguration(request, host);
    const held = await this.#live.take({ key, snapshot, configuration }, { supersedes, signal });
    if (!held) return undefined;
    if (!isOwnBranch) held.capturedAt = 0;
    const branch = snapshot.branch && ` (${snapshot.branch})`;
    printLine(`reused the live workspace of run ${snapshot.id}${branch} in ${formatTimeSince(startedAt)}`);
    return { held, snapshot, isLive: true };
  }

  /** Resumes the best snapshot. If none is usable, prints why to the run's log and returns undefined. */
  async #resume(
    request: WorkspaceRequest,
    template: MachineTemplate,
  ): Promise<{ machine: Machine; snapshot: SnapshotRef } | undefined> {
    const { assignment, printLine, signal, settings } = request;
    const snapshot = this.#chooseSnapshot(request, []) ?? (await this.#waitForSave(request));
    if (!snapshot) {
      const reason = settings.fromSnapshot
        ? `this repository has no snapshot ${settings.fromSnapshot} that this caller may resume`
        : 'there is no snapshot for this branch, its base or the default branch';
      printLine(`starting cold, since ${reason}`);
      return undefined;
    }
    const startedAt = performance.now();
    try {
      if (!settings.fromSnapshot) this.#index.remember(assignment.key, snapshot);
      const machine = await this.#restore(request, template, snapshot);
      const branch = snapshot.branch && ` of ${snapshot.branch}`;
      printLine(`resumed the snapshot ${snapshot.id}${branch} in ${formatTimeSince(startedAt)}`);
      return { machine, snapshot };
    } catch (error) {
      signal.throwIfAborted();
      if (!settings.fromSnapshot) this.#index.forget(assignment.key, snapshot);
      printLine(`starting cold, since the snapshot ${snapshot.id} cannot be used: ${errorMessage(error)}`);
      return undefined;
    }
  }

  async #restore(request: WorkspaceRequest, template: MachineTemplate, { manifest }: SnapshotRef): Promise<Machine> {
    const store = this.#openStore(request);
    const digest = parseDigestText(manifest, 'manifest');
    return template.restore(store, await loadSnapshotManifest(store, digest, template.host));
  }

  /** Chooses among the snapshots of the server and of this runner, and the saves in `pending`. */
  #chooseSnapshot(
    { assignment: { key, snapshots: remote }, spec, settings }: WorkspaceRequest,
    pending: readonly SnapshotSave[],
  ): SnapshotRef | undefined {
    // If the run names a snapshot, the server sends only that one.
    if (settings.fromSnapshot) return remote[0];
    const branches = getRunBranches(spec);
    const now = Date.now();
    // A save in progress will end later than any that has ended, so it is the newest of its branch.
    const unfinished = pending.map(({ id, branch }) => ({ id, branch, manifest: '', savedAt: Number.MAX_VALUE }));
    const local = [...unfinished, ...this.#index.find(key, getBranchLookupOrder(branches))];
    return chooseSnapshot<SnapshotRef>(branches, { local, remote }, { ...settings, now });
  }

  /** Waits for a save in progress, for a run that would otherwise start cold. */
  async #waitForSave(request: WorkspaceRequest): Promise<SnapshotRef | undefined> {
    const { assignment, settings, signal, printLine } = request;
    const id = settings.fromSnapshot ?? this.#chooseSnapshot(request, this.#saver.listPending(assignment.key))?.id;
    const save = id && this.#saver.findRecent(id, assignment.scope);
    if (!save) return undefined;
    printLine(`waiting for the snapshot ${id} to be saved`);
    const saved = raceAbort(save.saved, signal);
    if (await settlesWithin(systemClock, MAX_SAVE_WAIT_MS, saved))
      return (await saved) ?? this.#chooseSnapshot(request, []);
    printLine(`it was not saved within ${formatDuration(MAX_SAVE_WAIT_MS)}; this limit is fixed`);
    return undefined;
  }

  async #release(request: WorkspaceRequest, { held, snapshot }: OpenedMachine, ending: WorkspaceEnding): Promise<void> {
    const { assignment, spec, settings } = request;
    const { invocationId: id, key } = assignment;
    const configuration = describeConfiguration(request, held.host);
    const mustSave = ending === 'done' && shouldSaveSnapshot(getRunBranches(spec), snapshot, settings);
    if (mustSave && !this.#saver.isFull) {
      this.#live.keep({ key, snapshot: { id, branch: spec.branch }, configuration }, async (handover) => {
        await using _ = held;
        await this.#saver.save(held, request, handover);
        return held.hold();
      });
      return;
    }
    await using _ = held;
    if (mustSave) this.#options.log.warn({ run: id }, 'left out a snapshot, since too many are still being saved');
    if (!snapshot || settings.fromSnapshot) return;
    if (ending === 'broken') return this.#index.forget(key, snapshot);
    // No run may see this machine's state, so a new machine is made ready from the snapshot that this one came from.
    await held.machine.pause();
    const stored = snapshot.manifest ? snapshot : await this.#saver.findRecent(snapshot.id, assignment.scope)?.saved;
    if (!stored || !this.#live.isEnabled || this.#live.has(key, stored.branch)) return;
    this.#live.keep({ key, snapshot: stored, configuration }, () => this.#restorePaused(request, stored, held.host));
  }

  /** Restores a snapshot for the next run that asks for the same as `earlier` did. */
  async #restorePaused(
    earlier: WorkspaceRequest,
    snapshot: SnapshotRef,
    host: MachineTemplate['host'],
  ): Promise<HeldMachine> {
    const request = { ...earlier, signal: this.#stopping.signal, printLine() {} };
    await using teardown = new Teardown();
    teardown.use(request.holdMirror());
    const template = teardown.use(await this.#driver.prepare(request));
    const machine = teardown.use(await this.#restore(request, template, snapshot));
    await machine.pause();
    return new HeldMachine(machine, host, teardown.move());
  }

  /** `snapshotKey`, if the run has one, encrypts the chunks. */
  #openStore({ remote, assignment }: WorkspaceRequest): SnapshotChunkStore {
    return new SnapshotChunkStore(this.#options.chunks, new CasClient(remote), assignment.snapshotKey);
  }
}

/**
 * Hashes what a run must have in common with the run that started a live machine, besides the workspace key. A header
 * can change a run's image or limits without changing that key.
 */
function describeConfiguration({ assignment, settings }: WorkspaceRequest, host: MachineTemplate['host']): string {
  const { image, asRoot, hasNetwork, cpus, memoryBytes } = settings;
  const access = [assignment.isTrusted, [...assignment.snapshotKey]];
  return hash('sha256', JSON.stringify([host, image, asRoot, hasNetwork, cpus, memoryBytes, access]));
}

function formatTimeSince(startedAt: number): string {
  return formatDuration(Math.round(performance.now() - startedAt));
}
