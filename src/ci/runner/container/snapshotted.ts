import { join } from 'node:path';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { runProgram } from '../../../execution/worker/programs.ts';
import type { SystemViewOptions } from '../../../execution/worker/sandbox/system-view.ts';
import { allEnded } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { messageOf } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatDuration, MINUTE, MiB, SECOND } from '../../../lib/units.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { Runners } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { HAS_CONTAINERS, KEEPS_SECRETS, runSettingsOf, TAKES_UNTRUSTED } from '../../run-settings.ts';
import { ChunkStore, LocalChunks } from '../../snapshots/chunk-store.ts';
import { CHUNK_SIZE } from '../../snapshots/chunks.ts';
import { LocalSnapshots, type Snapshot } from '../../snapshots/local-snapshots.ts';
import { blobsIn, loadManifest, type Manifest, storeManifest } from '../../snapshots/manifest.ts';
import { fetchMemory, storeMemory } from '../../snapshots/memory-files.ts';
import { branchesOf, chooseSnapshot, lookupOrder, shouldSave } from '../../snapshots/rules.ts';
import type { Relay } from '../relay.ts';
import { prepare } from '../session.ts';
import type { Workspace, WorkspaceRequest, Workspaces } from '../workspace.ts';
import { REINTRODUCE_SERVERS, SHRINK_SERVERS } from './bazel-servers.ts';
import { Container } from './container.ts';
import { liveFolder } from './leftovers.ts';
import { SERVER_ADDRESS } from './network.ts';
import { type ContainerPlan, HOME, MIRROR } from './oci-spec.ts';
import { missingForSnapshots, processorId } from './requirements.ts';
import { Roots } from './roots.ts';

export interface SnapshottedOptions extends SystemViewOptions {
  readonly folder: string;
  readonly relay: Relay;
  readonly cacheSize: number;
  readonly log: Logger;
}

interface Resumed {
  readonly container: Container;
  readonly snapshot: Snapshot;
  readonly manifest: Manifest;
}

/** Containers whose disk and memory are saved after a run, and resumed for a later one on any runner. */
export class SnapshottedWorkspaces implements Workspaces {
  readonly description = 'containers that resume from snapshots';
  readonly properties = [HAS_CONTAINERS, TAKES_UNTRUSTED, KEEPS_SECRETS];
  readonly #options: SnapshottedOptions;
  readonly #chunks: LocalChunks;
  readonly #snapshots: LocalSnapshots;
  readonly #roots: Roots;
  readonly #processor = processorId();

  /** Throws, saying why, unless a container can be saved and restored here. */
  static async open(options: SnapshottedOptions): Promise<SnapshottedWorkspaces> {
    const missing = missingForSnapshots();
    if (missing) throw new Error(missing);
    await runProgram(['criu', 'check'], { mark: options.folder });
    const workspaces = new SnapshottedWorkspaces(
      options,
      await LocalChunks.open(join(options.folder, 'chunks'), options.cacheSize),
    );
    await workspaces.#trial();
    return workspaces;
  }

  private constructor(options: SnapshottedOptions, chunks: LocalChunks) {
    this.#options = options;
    this.#chunks = chunks;
    this.#snapshots = new LocalSnapshots(join(options.folder, 'snapshots'), chunks);
    this.#roots = new Roots(options.folder, options);
  }

  async open(request: WorkspaceRequest): Promise<Workspace> {
    const { assignment, settings, mirror, spec } = request;
    await using teardown = new Teardown();
    const root = teardown.use(
      settings.image
        ? await this.#roots.image(settings.image, { ...request, isTrusted: assignment.isTrusted })
        : this.#roots.host(),
    );
    const plan = { root, mirror, settings };
    const store = new ChunkStore(this.#chunks, new CasClient(request.remote), assignment.snapshotKey);
    const resumed = await this.#resume(request, plan, store);
    const container = teardown.use(resumed?.container ?? (await this.#boot(plan, store, settings.diskBytes)));
    const held = teardown.move();
    return {
      ...{
        home: HOME,
        mirror: MIRROR,
        server: SERVER_ADDRESS,
        isWarm: resumed !== undefined,
        resumed: resumed?.snapshot,
      },
      get failure() {
        return container.disk.failed.reason;
      },
      exec: (launch) => container.exec(launch),
      release: async (how) => {
        await using _ = held;
        if (how === 'broken' && resumed) this.#snapshots.forget(assignment.key, resumed.snapshot);
        if (how === 'done' && shouldSave(branchesOf(spec), resumed?.snapshot, settings))
          await this.#save(request, plan, store, { ...resumed, container });
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {}

  /** Whatever goes wrong, it says so and resolves to nothing. */
  async #resume(request: WorkspaceRequest, plan: ContainerPlan, store: ChunkStore): Promise<Resumed | undefined> {
    const { assignment, say, signal, settings } = request;
    const snapshot = request.cold ? undefined : this.#choose(request);
    if (!snapshot) {
      const lacking = settings.fromSnapshot
        ? `this repository has no snapshot ${settings.fromSnapshot}`
        : 'there is no snapshot for this branch, its base or the default branch';
      return void say(request.cold ? 'starting cold' : `starting cold, since ${lacking}`);
    }
    const begun = performance.now();
    try {
      await using teardown = new Teardown();
      const manifest = await loadManifest(store, parseDigestText(snapshot.manifest, 'manifest'), this.#hostOf(plan));
      const container = teardown.use(new Container(liveFolder(this.#options.folder), plan, store, manifest.disk));
      const steps = [
        container.attach({ isBlank: false, relay: this.#options.relay }),
        fetchMemory(store, manifest, container.memoryFolder),
      ];
      await allEnded(steps);
      await container.restore();
      await prepare({ workspace: container, signal }, "find Bazel's server", { script: REINTRODUCE_SERVERS });
      if (!settings.fromSnapshot) this.#snapshots.remember(assignment.key, snapshot);
      say(
        `resumed the snapshot ${snapshot.id}${snapshot.branch && ` of ${snapshot.branch}`} in ${formatDuration(Math.round(performance.now() - begun))}`,
      );
      teardown.move();
      return { container, snapshot, manifest };
    } catch (error) {
      signal.throwIfAborted();
      if (!settings.fromSnapshot) this.#snapshots.forget(assignment.key, snapshot);
      return void say(`starting cold, since the snapshot ${snapshot.id} cannot be used: ${messageOf(error)}`);
    }
  }

  #choose({ assignment: { key, snapshots: remote }, spec, settings }: WorkspaceRequest): Snapshot | undefined {
    if (settings.fromSnapshot) return remote[0];
    const branches = branchesOf(spec);
    const local = this.#snapshots.find(key, lookupOrder(branches));
    return chooseSnapshot<Snapshot>(branches, { local, remote }, { ...settings, now: Date.now() });
  }

  async #boot(plan: ContainerPlan, store: ChunkStore, diskBytes: number): Promise<Container> {
    await using teardown = new Teardown();
    const blank = { size: Math.ceil(diskBytes / CHUNK_SIZE) * CHUNK_SIZE, chunks: [] };
    const container = teardown.use(new Container(liveFolder(this.#options.folder), plan, store, blank));
    await container.attach({ isBlank: true, relay: this.#options.relay });
    await container.start();
    teardown.move();
    return container;
  }

  async #save(
    { assignment, spec, remote }: WorkspaceRequest,
    plan: ContainerPlan,
    store: ChunkStore,
    { container, manifest: earlier }: Pick<Resumed, 'container'> & Partial<Resumed>,
  ): Promise<void> {
    await container.exec({ script: SHRINK_SERVERS, onOutput() {}, signal: AbortSignal.timeout(2 * MINUTE) });
    await container.checkpoint(5 * MINUTE);
    await container.unmount();
    container.disk.failed.throwIfAborted();
    const manifest = {
      host: this.#hostOf(plan),
      disk: await container.disk.save(),
      ...(await storeMemory(store, container.memoryFolder, earlier)),
    };
    const { invocationId: id, credential, key } = assignment;
    const snapshot = {
      id,
      branch: spec.branch,
      manifest: formatDigest(await storeManifest(store, manifest)),
      savedAt: Date.now(),
    };
    this.#snapshots.prune();
    this.#snapshots.remember(key, snapshot);
    const sizes = {
      bytes: blobsIn(manifest).reduce((sum, { size }) => sum + size, 0),
      uploadedBytes: store.uploadedBytes,
    };
    await remote.call(Runners.method.addSnapshot, { instanceName: spec.instanceName, snapshot, credential, ...sizes });
    this.#options.log.info({ snapshot: id, branch: spec.branch, ...sizes }, 'saved a snapshot');
  }

  #hostOf({ root, settings }: ContainerPlan): Manifest['host'] {
    return { CPU: this.#processor, image: root.id, user: String(settings.asRoot) };
  }

  /** Some versions of CRIU pass their own check, and then hang. A blank disk fetches nothing, so there is no CAS. */
  async #trial(): Promise<void> {
    const plan = { root: this.#roots.host(), mirror: '/usr', settings: runSettingsOf({ platform: {}, headers: [] }) };
    await using container = await this.#boot(plan, new ChunkStore(this.#chunks, {} as BlobStore), 64 * MiB);
    await container.checkpoint(20 * SECOND);
    await container.restore();
  }
}
