import { join } from 'node:path';
import { Teardown } from '../../../lib/async/teardown.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatDuration, MINUTE } from '../../../lib/units.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { Runners } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { type LocalChunkCache, SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { LocalSnapshotIndex, type SnapshotRef } from '../../snapshots/local-snapshots.ts';
import { listManifestDigests, loadSnapshotManifest, storeSnapshotManifest } from '../../snapshots/manifest.ts';
import { chooseSnapshot, getBranchLookupOrder, getRunBranches, shouldSaveSnapshot } from '../../snapshots/policy.ts';
import type { RunWorkspace, WorkspaceProvider, WorkspaceRequest } from '../workspace.ts';
import { SHRINK_HEAPS_SCRIPT } from './bazel-servers.ts';
import type { Machine, MachineDriver, MachineTemplate } from './machine.ts';

export interface SnapshottedOptions {
  /** The runner's work directory. */
  readonly directory: string;
  readonly chunks: LocalChunkCache;
  readonly log: Logger;
}

/**
 * Provides the machines (containers or virtual machines) in which CI runs execute. After a run, its machine's disk and
 * memory may be saved to the CAS as a snapshot, which a later run on another runner can resume.
 */
export class SnapshottedWorkspaces implements WorkspaceProvider {
  readonly description: string;
  readonly properties: MachineDriver['properties'];
  readonly #driver: MachineDriver;
  readonly #options: SnapshottedOptions;
  readonly #snapshots: LocalSnapshotIndex;

  constructor(driver: MachineDriver, options: SnapshottedOptions) {
    this.description = driver.description;
    this.properties = driver.properties;
    this.#driver = driver;
    this.#options = options;
    this.#snapshots = new LocalSnapshotIndex(join(options.directory, 'snapshots'), options.chunks);
  }

  async open(request: WorkspaceRequest): Promise<RunWorkspace> {
    const { assignment, settings, spec } = request;
    await using teardown = new Teardown();
    const template = teardown.use(await this.#driver.prepare(request));
    const store = new SnapshotChunkStore(this.#options.chunks, new CasClient(request.remote), assignment.snapshotKey);
    const resumed = await this.#resume(request, template, store);
    const machine = teardown.use(resumed?.machine ?? (await template.boot(store)));
    const resources = teardown.move();
    return {
      home: machine.home,
      mirror: machine.mirror,
      server: machine.server,
      isWarm: resumed !== undefined,
      resumed: resumed?.snapshot,
      get failure() {
        return machine.failed.reason;
      },
      exec: (command) => machine.exec(command),
      release: async (ending) => {
        await using _ = resources;
        if (ending === 'broken' && resumed) this.#snapshots.forget(assignment.key, resumed.snapshot);
        if (ending === 'done' && shouldSaveSnapshot(getRunBranches(spec), resumed?.snapshot, settings))
          await this.#save(request, template, store, machine);
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {}

  /** Resumes the best snapshot. If none is usable, prints why to the run's log and returns undefined. */
  async #resume(
    request: WorkspaceRequest,
    template: MachineTemplate,
    store: SnapshotChunkStore,
  ): Promise<{ machine: Machine; snapshot: SnapshotRef } | undefined> {
    const { assignment, printLine, signal, settings } = request;
    const snapshot = request.cold ? undefined : this.#chooseSnapshot(request);
    if (!snapshot) {
      const reason = settings.fromSnapshot
        ? `this repository has no snapshot ${settings.fromSnapshot}`
        : 'there is no snapshot for this branch, its base or the default branch';
      printLine(request.cold ? 'starting cold' : `starting cold, since ${reason}`);
      return undefined;
    }
    const startedAt = performance.now();
    try {
      const manifest = await loadSnapshotManifest(store, parseDigestText(snapshot.manifest, 'manifest'), template.host);
      const machine = await template.restore(store, manifest);
      if (!settings.fromSnapshot) this.#snapshots.remember(assignment.key, snapshot);
      const duration = formatDuration(Math.round(performance.now() - startedAt));
      printLine(`resumed the snapshot ${snapshot.id}${snapshot.branch && ` of ${snapshot.branch}`} in ${duration}`);
      return { machine, snapshot };
    } catch (error) {
      signal.throwIfAborted();
      if (!settings.fromSnapshot) this.#snapshots.forget(assignment.key, snapshot);
      printLine(`starting cold, since the snapshot ${snapshot.id} cannot be used: ${errorMessage(error)}`);
      return undefined;
    }
  }

  #chooseSnapshot({
    assignment: { key, snapshots: remote },
    spec,
    settings,
  }: WorkspaceRequest): SnapshotRef | undefined {
    // If the run names a snapshot, the server sends only that one.
    if (settings.fromSnapshot) return remote[0];
    const branches = getRunBranches(spec);
    const local = this.#snapshots.find(key, getBranchLookupOrder(branches));
    return chooseSnapshot<SnapshotRef>(branches, { local, remote }, { ...settings, now: Date.now() });
  }

  /** Captures the machine, uploads its memory and disk, and then registers the snapshot with the server. */
  async #save(
    { assignment, spec, remote }: WorkspaceRequest,
    { host }: MachineTemplate,
    store: SnapshotChunkStore,
    machine: Machine,
  ): Promise<void> {
    // Bazel's server first collects its garbage, which would otherwise be uploaded as part of its memory.
    await machine.exec({ script: SHRINK_HEAPS_SCRIPT, onOutput() {}, signal: AbortSignal.timeout(2 * MINUTE) });
    await machine.pause();
    await using capture = await machine.capture();
    machine.failed.throwIfAborted();
    const manifest = { ...(await capture.store(store)), host };
    const { invocationId: id, credential, key } = assignment;
    const snapshot = {
      id,
      branch: spec.branch,
      manifest: formatDigest(await storeSnapshotManifest(store, manifest)),
      savedAt: Date.now(),
    };
    this.#snapshots.prune();
    this.#snapshots.remember(key, snapshot);
    const sizes = {
      bytes: listManifestDigests(manifest).reduce((sum, { size }) => sum + size, 0),
      uploadedBytes: store.uploadedBytes,
    };
    await remote.call(Runners.method.addSnapshot, { instanceName: spec.instanceName, snapshot, credential, ...sizes });
    this.#options.log.info({ snapshot: id, branch: spec.branch, ...sizes }, 'saved a snapshot');
  }
}
