import type { HostMountOptions } from '../../../execution/worker/sandbox/host-mounts.ts';
import type { SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import type { SnapshotManifest } from '../../snapshots/manifest.ts';
import type { ServerRelay } from '../relay.ts';
import type { RunWorkspace, WorkspaceProvider, WorkspaceRequest } from '../workspace.ts';

/*
 * A machine is a container or a virtual machine whose memory and disk can be saved as a snapshot. These interfaces are
 * all that `SnapshottedWorkspaces` knows of one. A driver decides nothing about which snapshot is resumed or saved.
 */

/** The part of a manifest that lists a machine's chunks. */
export type SnapshotContents = Omit<SnapshotManifest, 'host'>;

export interface MachineDriverOptions extends HostMountOptions {
  /** The runner's work directory. */
  readonly directory: string;
  /** The proxy through which a machine reaches the Kiln server. */
  readonly relay: ServerRelay;
}

/** Creates machines of one kind. */
export interface MachineDriver extends Pick<WorkspaceProvider, 'description' | 'properties' | 'snapshotKind'> {
  /** Gets ready what a run's machine is made from, such as its image. This is called for every run, so it is quick. */
  prepare(request: WorkspaceRequest): Promise<MachineTemplate>;
}

/**
 * Starts a machine with one run's image, limits and mirror. The machine may go on to serve later runs that ask for the
 * same, so it must not keep the request's `signal` or `printLine`. The template is disposed of after its machine.
 */
export interface MachineTemplate extends AsyncDisposable {
  /** What must match for a snapshot to be resumed. The keys are stored in manifests and shown in errors. */
  readonly host: SnapshotManifest['host'];
  /** Starts a machine on a blank disk. */
  boot(store: SnapshotChunkStore): Promise<Machine>;
  /** Starts a machine from a snapshot, whose chunks it may read from `store` for as long as it lives. */
  restore(store: SnapshotChunkStore, contents: SnapshotContents): Promise<Machine>;
}

/** A machine starts out running. Disposal removes it, whether it is running or paused. */
export interface Machine
  extends Pick<RunWorkspace, 'home' | 'mirror' | 'server' | 'tickets' | 'exec'>,
    AsyncDisposable {
  /** Aborts when the machine itself fails, as when a chunk of its disk cannot be fetched. */
  readonly failed: AbortSignal;
  /** Stops all of the machine's processes, so that it uses neither the CPU nor the network. */
  pause(): Promise<void>;
  /** Continues a paused machine, with the right time on its clock. It sees what has been added to its mirror since. */
  unpause(): Promise<void>;
  /**
   * Records the state of a paused machine, and leaves it paused. The next run may be waiting, so this does as little as
   * it can, and leaves hashing, compression and uploads to `MachineCapture.store`.
   */
  capture(): Promise<MachineCapture>;
  /** Returns the bytes of the host's memory that a paused machine holds. */
  measureMemory(): Promise<number>;
}

/**
 * A machine's state at one moment. It stays the same while the machine runs on, and a machine may have several. It is
 * disposed of before its machine.
 */
export interface MachineCapture extends AsyncDisposable {
  /** Adds to `store` the chunks that changed since the machine was last stored or restored, and lists all chunks. */
  store(store: SnapshotChunkStore): Promise<SnapshotContents>;
}
