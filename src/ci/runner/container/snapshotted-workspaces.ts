import { join } from 'node:path';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { runProgram } from '../../../execution/worker/programs.ts';
import type { HostMountOptions } from '../../../execution/worker/sandbox/host-mounts.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatDuration, MINUTE, MiB, SECOND } from '../../../lib/units.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { Runners } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { ACCEPTS_UNTRUSTED_RUNS, HAS_CONTAINERS, ISOLATES_SECRETS, parseRunSettings } from '../../run-settings.ts';
import { fetchCheckpoint, storeCheckpoint } from '../../snapshots/checkpoint-files.ts';
import { LocalChunkCache, SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { SNAPSHOT_CHUNK_SIZE } from '../../snapshots/chunks.ts';
import { LocalSnapshotIndex, type SnapshotRef } from '../../snapshots/local-snapshots.ts';
import {
  listManifestDigests,
  loadSnapshotManifest,
  type SnapshotManifest,
  storeSnapshotManifest,
} from '../../snapshots/manifest.ts';
import { chooseSnapshot, getBranchLookupOrder, getRunBranches, shouldSaveSnapshot } from '../../snapshots/policy.ts';
import type { ServerRelay } from '../relay.ts';
import { runSetupScript } from '../run-context.ts';
import type { RunWorkspace, WorkspaceProvider, WorkspaceRequest } from '../workspace.ts';
import { SHRINK_HEAPS_SCRIPT, UPDATE_START_TIMES_SCRIPT } from './bazel-servers.ts';
import { getContainersDir } from './cleanup.ts';
import { RunContainer } from './container.ts';
import { CONTAINER_SERVER_ADDRESS } from './network.ts';
import { CONTAINER_HOME, CONTAINER_MIRROR_DIR, type ContainerConfig } from './oci-spec.ts';
import { computeCpuFingerprint, findMissingRequirements } from './requirements.ts';
import { RootFilesystems } from './root-filesystems.ts';

export interface SnapshottedOptions extends HostMountOptions {
  /** The runner's work directory. */
  readonly directory: string;
  /** The TCP proxy through which a container reaches the Kiln server. */
  readonly relay: ServerRelay;
  /** The most bytes of snapshot chunks to keep on local disk. */
  readonly cacheSize: number;
  readonly log: Logger;
}

interface ResumedContainer {
  readonly container: RunContainer;
  readonly snapshot: SnapshotRef;
  readonly manifest: SnapshotManifest;
}

/**
 * Provides the containers in which CI runs execute. After a run, its container's disk and memory may be saved to the
 * CAS as a snapshot, which a later run on another runner can resume. CRIU checkpoints and restores the processes.
 */
export class SnapshottedWorkspaces implements WorkspaceProvider {
  readonly description = 'containers that resume from snapshots';
  /** The platform properties that the runner advertises. */
  readonly properties = [HAS_CONTAINERS, ACCEPTS_UNTRUSTED_RUNS, ISOLATES_SECRETS];
  readonly #options: SnapshottedOptions;
  readonly #chunks: LocalChunkCache;
  readonly #snapshots: LocalSnapshotIndex;
  readonly #rootFilesystems: RootFilesystems;
  readonly #cpuFingerprint = computeCpuFingerprint();

  /** Throws, with the reason, if this host cannot checkpoint and restore a container. */
  static async open(options: SnapshottedOptions): Promise<SnapshottedWorkspaces> {
    const missing = findMissingRequirements();
    if (missing) throw new Error(missing);
    await runProgram(['criu', 'check'], { ownerDir: options.directory });
    const workspaces = new SnapshottedWorkspaces(
      options,
      await LocalChunkCache.open(join(options.directory, 'chunks'), options.cacheSize),
    );
    await workspaces.#selfTest();
    return workspaces;
  }

  private constructor(options: SnapshottedOptions, chunks: LocalChunkCache) {
    this.#options = options;
    this.#chunks = chunks;
    this.#snapshots = new LocalSnapshotIndex(join(options.directory, 'snapshots'), chunks);
    this.#rootFilesystems = new RootFilesystems(options.directory, options);
  }

  async open(request: WorkspaceRequest): Promise<RunWorkspace> {
    // `assignment` is the run as the server sent it. Runs with the same `assignment.key` may share snapshots.
    const { assignment, settings, mirror, spec } = request;
    await using teardown = new Teardown();
    const root = teardown.use(
      settings.image
        ? await this.#rootFilesystems.openImage(settings.image, { ...request, isTrusted: assignment.isTrusted })
        : this.#rootFilesystems.openHost(),
    );
    const config = { root, mirror, settings };
    // `snapshotKey`, if it is set, encrypts the snapshot's chunks.
    const store = new SnapshotChunkStore(this.#chunks, new CasClient(request.remote), assignment.snapshotKey);
    const resumed = await this.#resume(request, config, store);
    const container = teardown.use(resumed?.container ?? (await this.#boot(config, store, settings.diskBytes)));
    const resources = teardown.move();
    return {
      home: CONTAINER_HOME,
      mirror: CONTAINER_MIRROR_DIR,
      server: CONTAINER_SERVER_ADDRESS,
      isWarm: resumed !== undefined,
      resumed: resumed?.snapshot,
      get failure() {
        return container.disk.failed.reason;
      },
      exec: (command) => container.exec(command),
      release: async (ending) => {
        // This closes the container when `release` returns. `broken` means that the workspace itself failed, and `done`
        // that the run's steps ran, whatever their exit code.
        await using _ = resources;
        if (ending === 'broken' && resumed) this.#snapshots.forget(assignment.key, resumed.snapshot);
        if (ending === 'done' && shouldSaveSnapshot(getRunBranches(spec), resumed?.snapshot, settings))
          await this.#save(request, config, store, { ...resumed, container });
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {}

  /** Resumes the best snapshot. If none is usable, prints why to the run's log and returns undefined. */
  async #resume(
    request: WorkspaceRequest,
    config: ContainerConfig,
    store: SnapshotChunkStore,
  ): Promise<ResumedContainer | undefined> {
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
      await using teardown = new Teardown();
      const manifest = await loadSnapshotManifest(
        store,
        parseDigestText(snapshot.manifest, 'manifest'),
        this.#describeHost(config),
      );
      const container = teardown.use(
        new RunContainer(getContainersDir(this.#options.directory), config, store, manifest.disk),
      );
      await awaitAll([
        container.attach({ isBlank: false, relay: this.#options.relay }),
        fetchCheckpoint(store, manifest, container.checkpointDir),
      ]);
      await container.restore();
      // Bazel's client recognises its server by the process's start time, which a restore changes.
      await runSetupScript({ workspace: container, signal }, "find Bazel's server", {
        script: UPDATE_START_TIMES_SCRIPT,
      });
      if (!settings.fromSnapshot) this.#snapshots.remember(assignment.key, snapshot);
      const duration = formatDuration(Math.round(performance.now() - startedAt));
      printLine(`resumed the snapshot ${snapshot.id}${snapshot.branch && ` of ${snapshot.branch}`} in ${duration}`);
      // Moving the teardown away keeps the container open after this scope ends.
      teardown.move();
      return { container, snapshot, manifest };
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

  /** Starts a new container on a blank disk. */
  async #boot(config: ContainerConfig, store: SnapshotChunkStore, diskBytes: number): Promise<RunContainer> {
    await using teardown = new Teardown();
    const blank = { size: Math.ceil(diskBytes / SNAPSHOT_CHUNK_SIZE) * SNAPSHOT_CHUNK_SIZE, chunks: [] };
    const container = teardown.use(new RunContainer(getContainersDir(this.#options.directory), config, store, blank));
    await container.attach({ isBlank: true, relay: this.#options.relay });
    await container.start();
    // Moving the teardown away keeps the container open after this scope ends.
    teardown.move();
    return container;
  }

  /** Checkpoints the container, uploads its memory and disk, and then registers the snapshot with the server. */
  async #save(
    { assignment, spec, remote }: WorkspaceRequest,
    config: ContainerConfig,
    store: SnapshotChunkStore,
    { container, manifest: previous }: Pick<ResumedContainer, 'container'> & Partial<ResumedContainer>,
  ): Promise<void> {
    // Bazel's server first collects its garbage, which would otherwise be uploaded as part of its memory.
    await container.exec({ script: SHRINK_HEAPS_SCRIPT, onOutput() {}, signal: AbortSignal.timeout(2 * MINUTE) });
    await container.checkpoint(5 * MINUTE);
    await container.unmount();
    container.disk.failed.throwIfAborted();
    const manifest = {
      host: this.#describeHost(config),
      disk: await container.disk.save(),
      ...(await storeCheckpoint(store, container.checkpointDir, previous)),
    };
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

  /** Returns what must match for a snapshot to be resumed. The keys are stored in manifests and shown in errors. */
  #describeHost({ root, settings }: ContainerConfig): SnapshotManifest['host'] {
    return { CPU: this.#cpuFingerprint, image: root.id, user: String(settings.asRoot) };
  }

  /**
   * Checkpoints and restores a container, because some versions of CRIU pass `criu check` and then hang. A blank disk
   * fetches no chunks, so the test needs no CAS.
   */
  async #selfTest(): Promise<void> {
    const config = {
      root: this.#rootFilesystems.openHost(),
      // The test reads no git mirror, so any existing directory will do.
      mirror: '/usr',
      settings: parseRunSettings({ platform: {}, headers: [] }),
    };
    await using container = await this.#boot(config, new SnapshotChunkStore(this.#chunks, {} as BlobStore), 64 * MiB);
    await container.checkpoint(20 * SECOND);
    await container.restore();
  }
}
