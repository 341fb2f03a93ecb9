import type { CoveringPurge } from '../../builds/purges/views.ts';
import type { FileRef, TrafficPoint } from '../../builds/views.ts';
import type { JobView, PoolView } from '../../execution/scheduler/views.ts';

/*
 * The JSON responses of the HTTP API for sessions, actions and the cluster. The web UI imports these types. Times are
 * in milliseconds since the epoch.
 */

/** The caller's identity, and what the web UI needs to know about the server. */
export interface SessionView {
  readonly caller: string;
  /** The caller's role, such as `read` or `admin`. */
  readonly role: string;
  /** The cache scope that the caller's writes are confined to, if any. */
  readonly scope?: string;
  /** Whether the server accepts API keys, tokens or single sign-on, so that signing in is possible. */
  readonly takesCredentials: boolean;
  readonly isSignedIn: boolean;
  /** How the browser signed in, and when its session expires. Both are absent unless it is signed in. */
  readonly method?: 'sso' | 'key' | 'token';
  readonly expiresAt?: number;
  /** The server's version of Kiln. */
  readonly version: string;
  /** Lines for a .bazelrc. The browser replaces `{host}` and `{origin}` with those of its own address. */
  readonly bazelrc: string[];
}

/** An ActionResult, with the timings of its execution as `phases`. */
export interface ResultView {
  readonly exitCode: number;
  readonly outputs: (FileRef & { readonly kind: 'file' | 'directory' | 'link' })[];
  /** The number of outputs on later pages. */
  readonly omittedOutputs: number;
  readonly stdout?: FileRef;
  readonly stderr?: FileRef;
  readonly worker: string;
  /** It is absent if the worker recorded none. */
  readonly usage?: { readonly peakMemoryBytes: number; readonly cpuTimeMs: number };
  readonly phases: { readonly name: string; readonly start: number; readonly end: number }[];
}

/** Counts the operations (Execute requests) that wait for one job, or the unfinished ones of one build. */
export interface WaitingView {
  readonly requests: number;
  /** How many of them the viewer may cancel. */
  readonly cancellable: number;
}

export type ClusterJobView = JobView & WaitingView;

/** The slots and memory that are set aside for a job, and where those figures came from. */
export interface SizeView {
  readonly cpus: number;
  readonly memoryBytes: number;
  readonly source: 'estimate' | 'history';
}

/** Everything that an action's page shows. */
export interface ActionView {
  readonly target: string;
  readonly mnemonic: string;
  /** The Action and its Command. It is absent if they are not in the CAS. */
  readonly definition?: {
    readonly arguments: string[];
    readonly env: (readonly [string, string])[];
    readonly platform: (readonly [string, string])[];
    readonly workingDirectory: string;
    readonly outputs: readonly string[];
    /** The number of outputs on later pages. */
    readonly omittedOutputs: number;
    /** The digest of the input root directory. */
    readonly inputRoot: string;
    readonly doNotCache: boolean;
  };
  /** Whether the action cache serves a result for this action, and if not, why. `purged` means that an admin hid it. */
  readonly cache: 'cached' | 'absent' | 'outputs-evicted' | 'purged';
  /** The cache scope that the view is for: that of the linked operation or build, or else the viewer's. */
  readonly scope?: string;
  /** Whether the cached or purged result is that scope's own, and not the shared one. */
  readonly fromScope: boolean;
  /** The latest builds that stored a result for the action in other cache scopes. */
  readonly otherScopes: { readonly scope: string; readonly build: string; readonly at: number }[];
  /** The purges that hide the result. */
  readonly purges: CoveringPurge[];
  /** Who wrote the cached or purged result, and when. */
  readonly origin?: {
    readonly caller: string;
    readonly invocation: string;
    readonly at: number;
    readonly worker?: string;
  };
  /** The result of `execution` if that is present, and otherwise the cached result. */
  readonly result?: ResultView;
  /** The cursor to pass as `after` for more of the outputs in `definition` and `result`. */
  readonly next?: string;
  readonly execution?: {
    readonly operation: string;
    /** The id of the CI run, if the action is only the placeholder that stands for one in the queue. */
    readonly run?: string;
    /** It is absent once the operation has completed. */
    readonly waiting?: WaitingView;
    /** It is absent if the job takes just one slot. */
    readonly size?: SizeView;
    readonly stage: 'queued' | 'executing' | 'completed';
    /** The reason for waiting while queued, the worker's name while executing, and any error once completed. */
    readonly detail: string;
    /** The names of the live log streams. */
    readonly streams: { readonly stdout?: string; readonly stderr?: string };
  };
  /**
   * The builds that missed this action. `outcome` is `ran` if the build uploaded or executed a result, `missed` if it
   * stored none, or `failed`. Those that ran it have a `variant` above 0, which is the same for the same outputs.
   */
  readonly runs: { readonly build: string; readonly at: number; readonly outcome: string; readonly variant: number }[];
}

export interface DirectoryViewEntry {
  readonly name: string;
  readonly kind: 'file' | 'directory' | 'link';
  /** The entry's digest or, for a symlink, its target. */
  readonly digest: string;
}

/** One level of an input or output tree. */
export interface DirectoryView {
  readonly entries: DirectoryViewEntry[];
  /** The number of entries on later pages. */
  readonly omitted: number;
  /** The cursor to pass as `after` for the next page. The last page has none. */
  readonly next?: string;
}

/** Lists those of the requested digests that are not in the CAS. */
export interface MissingBlobsView {
  readonly missing: string[];
}

/** The usage of one store. */
export interface StoreView {
  readonly name: string;
  readonly bytes: number;
  readonly maxBytes?: number;
  readonly entries: number;
  /** The time since the least recently used entry was last used. */
  readonly oldestMs: number;
}

/** Everything that the cluster page shows. */
export interface ClusterView {
  readonly now: number;
  readonly pools: PoolView<ClusterJobView>[];
  readonly stores: StoreView[];
  /** The `cache-retention` limit. Evicting an entry that was used more recently means that the cache is too small. */
  readonly retentionMs: number;
  /** The size of the stored builds, with the limits on their total size and their age. */
  readonly builds: { readonly bytes: number; readonly maxBytes: number; readonly retentionMs: number };
  /** The cache's hits, misses and evictions over time. */
  readonly traffic: TrafficPoint[];
}
