import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { MINUTE, MiB, SECOND } from '../../../lib/units.ts';
import { ACCEPTS_UNTRUSTED_RUNS, HAS_CONTAINERS, ISOLATES_SECRETS, parseRunSettings } from '../../run-settings.ts';
import { fetchCheckpoint, storeCheckpoint } from '../../snapshots/checkpoint-files.ts';
import { type LocalChunkCache, SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { SNAPSHOT_CHUNK_SIZE } from '../../snapshots/chunks.ts';
import { UPDATE_START_TIMES_SCRIPT } from '../machines/bazel-servers.ts';
import { computeCpuFingerprint } from '../machines/cpu-fingerprint.ts';
import { MACHINE_HOME, MACHINE_MIRROR_DIR } from '../machines/layout.ts';
import type {
  Machine,
  MachineDriver,
  MachineDriverOptions,
  MachineTemplate,
  SnapshotContents,
} from '../machines/machine.ts';
import { RootFilesystems } from '../machines/root-filesystems.ts';
import { runSetupScript } from '../run-context.ts';
import type { WorkspaceRequest } from '../workspace.ts';
import { getContainersDir } from './cleanup.ts';
import { RunContainer } from './container.ts';
import { CONTAINER_SERVER_ADDRESS } from './network.ts';
import type { ContainerConfig } from './oci-spec.ts';
import { findContainerLacks } from './requirements.ts';
import { hashSecurityProfile } from './security-profile.ts';

export interface ContainerDriverOptions extends MachineDriverOptions {
  /** The system calls to take off the seccomp filter's deny list. */
  readonly allowedSyscalls: readonly string[];
}

/** Makes the machines of CI runs out of runc containers. CRIU checkpoints and restores their processes. */
export class ContainerDriver implements MachineDriver {
  readonly description = 'containers that resume from snapshots';
  readonly properties = [HAS_CONTAINERS, ACCEPTS_UNTRUSTED_RUNS, ISOLATES_SECRETS];
  readonly #options: ContainerDriverOptions;
  readonly #rootFilesystems: RootFilesystems;
  readonly #cpuFingerprint = computeCpuFingerprint();

  /** Throws, with the reason, if this host cannot checkpoint and restore a container. */
  static async open(options: ContainerDriverOptions, chunks: LocalChunkCache): Promise<ContainerDriver> {
    const [lack] = await findContainerLacks(options.directory);
    if (lack) throw new Error(lack.problem);
    const driver = new ContainerDriver(options);
    await driver.#selfTest(chunks);
    return driver;
  }

  private constructor(options: ContainerDriverOptions) {
    this.#options = options;
    this.#rootFilesystems = new RootFilesystems(options.directory, options);
  }

  async prepare(request: WorkspaceRequest): Promise<MachineTemplate> {
    const { assignment, settings, mirror, signal } = request;
    const root = settings.image
      ? await this.#rootFilesystems.openImage(settings.image, { ...request, isTrusted: assignment.isTrusted })
      : this.#rootFilesystems.openHost();
    const config = { root, mirror, settings, allowedSyscalls: this.#options.allowedSyscalls };
    return {
      host: { CPU: this.#cpuFingerprint, image: root.id, 'security profile': hashSecurityProfile(config) },
      boot: async (store) => toMachine(await this.#boot(config, store, settings.diskBytes)),
      restore: async (store, contents) => toMachine(await this.#restore(config, store, contents, signal), contents),
      [Symbol.asyncDispose]: async () => root[Symbol.asyncDispose](),
    };
  }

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

  async #restore(
    config: ContainerConfig,
    store: SnapshotChunkStore,
    contents: SnapshotContents,
    signal: AbortSignal,
  ): Promise<RunContainer> {
    await using teardown = new Teardown();
    const container = teardown.use(
      new RunContainer(getContainersDir(this.#options.directory), config, store, contents.disk),
    );
    await awaitAll([
      container.attach({ isBlank: false, relay: this.#options.relay }),
      fetchCheckpoint(store, contents, container.checkpointDir),
    ]);
    await container.restore();
    // Bazel's client recognises its server by the process's start time, which a restore changes.
    await runSetupScript({ workspace: container, signal }, "find Bazel's server", {
      script: UPDATE_START_TIMES_SCRIPT,
    });
    teardown.move();
    return container;
  }

  /**
   * Checkpoints and restores a container, because some versions of CRIU pass `criu check` and then hang. A blank disk
   * fetches no chunks, so the test needs no CAS.
   */
  async #selfTest(chunks: LocalChunkCache): Promise<void> {
    const config = {
      root: this.#rootFilesystems.openHost(),
      // The test reads no git mirror, so any existing directory will do.
      mirror: '/usr',
      settings: parseRunSettings({ platform: {}, headers: [] }),
      allowedSyscalls: this.#options.allowedSyscalls,
    };
    await using container = await this.#boot(config, new SnapshotChunkStore(chunks, {} as BlobStore), 64 * MiB);
    await container.checkpoint(20 * SECOND);
    await container.restore();
  }
}

/** `restored` is the snapshot that the container came from. Each save is stored as a delta against the one before. */
function toMachine(container: RunContainer, restored?: SnapshotContents): Machine {
  let previous = restored;
  return {
    home: MACHINE_HOME,
    mirror: MACHINE_MIRROR_DIR,
    server: CONTAINER_SERVER_ADDRESS,
    tickets: container.tickets,
    failed: container.disk.failed,
    exec: (command) => container.exec(command),
    pause: () => container.pause(),
    unpause: () => container.unpause(),
    measureMemory: () => container.measureMemory(),
    async capture() {
      await using teardown = new Teardown();
      const processes = teardown.use(await container.dumpProcesses(5 * MINUTE));
      await container.flushDisk();
      const disk = teardown.use(container.disk.capture());
      const resources = teardown.move();
      return {
        async store(store) {
          previous = { disk: await disk.store(store), ...(await storeCheckpoint(store, processes.path, previous)) };
          return previous;
        },
        [Symbol.asyncDispose]: () => resources[Symbol.asyncDispose](),
      };
    },
    [Symbol.asyncDispose]: () => container[Symbol.asyncDispose](),
  };
}
