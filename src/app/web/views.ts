import type { FileRef, TrafficPoint } from '../../builds/views.ts';
import type { PoolView } from '../../execution/scheduler/views.ts';

/* What the HTTP API says of everything but builds. The web UI imports these types. */

export interface SessionView {
  readonly caller: string;
  readonly role: string;
  readonly takesCredentials: boolean;
  readonly isSignedIn: boolean;
  readonly version: string;
  /** For a .bazelrc. `{host}` and `{origin}` stand for those by which the browser knows the server. */
  readonly bazelrc: string[];
}

export interface ResultView {
  readonly exitCode: number;
  readonly outputs: (FileRef & { readonly kind: 'file' | 'directory' | 'link' })[];
  readonly stdout?: FileRef;
  readonly stderr?: FileRef;
  readonly worker: string;
  readonly phases: { readonly name: string; readonly start: number; readonly end: number }[];
}

export interface ActionView {
  readonly target: string;
  readonly mnemonic: string;
  /** Absent if it is not in the CAS. */
  readonly definition?: {
    readonly arguments: string[];
    readonly env: (readonly [string, string])[];
    readonly platform: (readonly [string, string])[];
    readonly workingDirectory: string;
    readonly outputs: readonly string[];
    readonly inputRoot: string;
    readonly doNotCache: boolean;
  };
  readonly cache: 'cached' | 'absent' | 'outputs-evicted' | 'purged';
  readonly origin?: {
    readonly caller: string;
    readonly invocation: string;
    readonly at: number;
    readonly worker?: string;
  };
  /** That of the execution that was asked about, or else the cached one. */
  readonly result?: ResultView;
  readonly execution?: {
    readonly stage: 'queued' | 'executing' | 'completed';
    /** Why it waits, the worker that runs it, or why it has no result. */
    readonly detail: string;
    readonly streams: { readonly stdout?: string; readonly stderr?: string };
  };
  /** The builds that ran it. Those with the same `variant` got the same outputs. */
  readonly runs: { readonly build: string; readonly at: number; readonly outcome: string; readonly variant: number }[];
}

export interface DirectoryViewEntry {
  readonly name: string;
  readonly kind: 'file' | 'directory' | 'link';
  /** For a link, its target. */
  readonly digest: string;
}

export interface DirectoryView {
  readonly entries: DirectoryViewEntry[];
  readonly omitted: number;
}

export interface StoreView {
  readonly name: string;
  readonly bytes: number;
  readonly maxBytes?: number;
  readonly entries: number;
  /** How long its oldest value has gone unused. */
  readonly oldestMs: number;
}

export interface ClusterView {
  readonly now: number;
  readonly pools: PoolView[];
  readonly stores: StoreView[];
  readonly retentionMs: number;
  readonly builds: { readonly bytes: number; readonly maxBytes: number; readonly retentionMs: number };
  readonly traffic: TrafficPoint[];
}
