import { hash } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { runProgram } from '../../../execution/worker/programs.ts';
import { HostMounts } from '../../../execution/worker/sandbox/host-mounts.ts';
import { onAbort } from '../../../lib/async/on-abort.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import { MiB } from '../../../lib/units.ts';
import {
  ACCEPTS_UNTRUSTED_RUNS,
  HAS_CONTAINERS,
  HAS_VIRTUAL_MACHINES,
  ISOLATES_SECRETS,
  parseRunSettings,
  type RunSettings,
  type VmAccelerator,
} from '../../run-settings.ts';
import { type LocalChunkCache, SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { SNAPSHOT_CHUNK_SIZE } from '../../snapshots/chunks.ts';
import { WORKSPACE_KIND_KEY } from '../../snapshots/manifest.ts';
import type { MachineDriver, MachineDriverOptions, MachineTemplate } from '../machines/machine.ts';
import { type RootFilesystem, RootFilesystems } from '../machines/root-filesystems.ts';
import type { WorkspaceRequest } from '../workspace.ts';
import { findGuestKernel } from './guest-kernel.ts';
import { buildInitramfs } from './initramfs.ts';
import { chooseProcessor, type Processor } from './processor.ts';
import { findVmLacks, getVmSearchPath, QEMU_PROGRAM } from './requirements.ts';
import { VirtualMachine, type VmConfig, type VmState } from './virtual-machine.ts';

export interface VmDriverOptions extends MachineDriverOptions {
  /** A directory that the runner empties when it starts and stops. */
  readonly scratch: string;
  /** The kernel that guests boot. The default is the newest in /boot. */
  readonly kernel: string | undefined;
  readonly accelerator: VmAccelerator;
}

const MAX_GUEST_CPUS = 128;
/** A guest gets this much memory for its kernel beyond the run's limit, and 1/48 more for the kernel's page tables. */
const KERNEL_MEMORY = 160 * MiB;

/** Makes the machines of CI runs out of QEMU microvms. */
export class VmDriver implements MachineDriver {
  readonly description: string;
  readonly snapshotKind = 'vm';
  /** A virtual machine takes every run that asks for a container's isolation or image. */
  readonly properties = [HAS_VIRTUAL_MACHINES, HAS_CONTAINERS, ACCEPTS_UNTRUSTED_RUNS, ISOLATES_SECRETS];
  readonly #processor: Processor;
  readonly #rootFilesystems: RootFilesystems;
  readonly #qemuMounts: HostMounts;
  readonly #common: Pick<VmConfig, 'parentDir' | 'kernel' | 'initramfs' | 'relay'>;
  /** The versions of the software that a snapshot's device state and memory belong to. */
  readonly #versions: Readonly<Record<string, string>>;

  /** Throws, with the reason, if this host cannot run virtual machines. */
  static async open(options: VmDriverOptions, chunks: LocalChunkCache): Promise<VmDriver> {
    const lacks = findVmLacks(options.kernel);
    if (lacks.length > 0) throw new Error(lacks.map(({ problem, fix }) => `${problem} (${fix})`).join('; '));
    const version = await runProgram([QEMU_PROGRAM, '--version'], { ownerDir: options.directory });
    const driver = new VmDriver(options, /\d+\.\d+/.exec(version)?.[0] ?? version);
    await driver.#selfTest(chunks);
    return driver;
  }

  private constructor(options: VmDriverOptions, qemuVersion: string) {
    this.#processor = chooseProcessor(options.accelerator);
    const how = this.#processor.isEmulated ? 'slow software emulation' : 'KVM';
    this.description = `virtual machines that resume from snapshots, with ${how}`;
    this.#rootFilesystems = new RootFilesystems(options.directory, options);
    this.#qemuMounts = new HostMounts({ mounts: [], hidden: options.hidden });

    const parentDir = join(options.scratch, 'vm');
    const installed = findGuestKernel(options.kernel);
    // The kernel is copied, so that it still matches the initramfs after its package is upgraded.
    const kernel = { ...installed, path: join(parentDir, 'kernel') };
    const initramfs = join(parentDir, 'initramfs');
    const kernelData = readFileSync(installed.path);
    const initramfsData = buildInitramfs(installed, findProgram('busybox', getVmSearchPath()) as string);
    mkdirSync(parentDir, { recursive: true });
    writeFileSync(kernel.path, kernelData);
    writeFileSync(initramfs, initramfsData);
    this.#common = { parentDir, kernel, initramfs, relay: options.relay };
    this.#versions = {
      'version of QEMU': qemuVersion,
      'guest kernel': hash('sha256', kernelData),
      'version of Kiln or BusyBox': hash('sha256', initramfsData),
    };
  }

  async prepare(request: WorkspaceRequest): Promise<MachineTemplate> {
    const { assignment, settings, mirror, signal } = request;
    const root = settings.image
      ? await this.#rootFilesystems.openImage(settings.image, { ...request, isTrusted: assignment.isTrusted })
      : this.#rootFilesystems.openHost();
    const config = this.#configure(root, mirror, settings);
    return {
      host: {
        [WORKSPACE_KIND_KEY]: this.snapshotKind,
        CPU: this.#processor.id,
        image: root.id,
        ...this.#versions,
        'number of CPUs': String(config.hardware.cpuCount),
        'size of memory': String(config.hardware.memorySize),
      },
      boot: (store) => startMachine(config, store, createBlankState(config, settings.diskBytes), signal),
      async restore(store, { disk, files: { memory, devices } }) {
        if (!devices || memory?.size !== config.hardware.memorySize) throw new Error('it is damaged');
        return startMachine(config, store, { disk, memory, devices }, signal);
      },
      [Symbol.asyncDispose]: async () => root[Symbol.asyncDispose](),
    };
  }

  #configure(root: RootFilesystem, mirror: string, settings: RunSettings): VmConfig {
    const hardware = {
      processor: this.#processor,
      cpuCount: Math.min(Math.ceil(settings.cpus), MAX_GUEST_CPUS),
      memorySize: roundUp((settings.memoryBytes * 49) / 48 + KERNEL_MEMORY, 2 * MiB),
    };
    return { ...this.#common, hardware, systemMounts: this.#qemuMounts.getOptions(), root, mirror, settings };
  }

  /**
   * Starts QEMU with all of its helpers, and reads its memory. The test does not wait for the guest to boot, which takes
   * seconds under emulation. A blank machine fetches no chunks, so the test needs no CAS.
   */
  async #selfTest(chunks: LocalChunkCache): Promise<void> {
    const settings = parseRunSettings({ platform: { EstimatedCPU: '1', EstimatedMemory: '64M' }, headers: [] });
    // The test reads no git mirror, so any existing directory will do.
    const config = this.#configure(this.#rootFilesystems.openHost(), '/usr', settings);
    await using machine = new VirtualMachine(config);
    await machine.launch(new SnapshotChunkStore(chunks, {} as BlobStore), createBlankState(config, 64 * MiB));
  }
}

async function startMachine(
  config: VmConfig,
  store: SnapshotChunkStore,
  state: VmState,
  signal: AbortSignal,
): Promise<VirtualMachine> {
  await using teardown = new Teardown();
  const machine = teardown.use(new VirtualMachine(config));
  using _ = onAbort(signal, () => machine.fail(signal.reason));
  await machine.launch(store, state);
  await (state.devices ? machine.resume() : machine.boot());
  // Moving the teardown away keeps the machine open after this scope ends.
  teardown.move();
  return machine;
}

function createBlankState({ hardware }: VmConfig, diskBytes: number): VmState {
  return {
    disk: { size: roundUp(diskBytes, SNAPSHOT_CHUNK_SIZE), chunks: [] },
    memory: { size: hardware.memorySize, chunks: [] },
  };
}

function roundUp(bytes: number, unit: number): number {
  return Math.ceil(bytes / unit) * unit;
}
